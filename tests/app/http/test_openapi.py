"""The OpenAPI document, checked against the server by generated requests."""

import re

import hypothesis
import schemathesis
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

CONFORMANCE = [
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]


def test_generated_requests_get_documented_answers_and_never_a_500(server):
    config = schemathesis.Config.from_dict({"generation": {"mode": "all"}})
    schema = schemathesis.openapi.from_url(f"{server.url}/openapi.json", config=config)
    server.create("fuzzed", [(u, (u * u + 1) % 7) for u in range(7)])
    statuses = set()

    def probe(operation, mode):
        @hypothesis.settings(
            max_examples=6,
            derandomize=True,
            database=None,
            deadline=None,
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(operation.as_strategy(generation_mode=mode))
        def run(case):
            if "graph" in case.path_parameters:
                destructive = operation.method.upper() in ("PUT", "DELETE")
                case.path_parameters["graph"] = "fuzzed-away" if destructive else "fuzzed"
            if isinstance(case.body, dict):
                case.body.pop("min_version", None)  # would wait for its time-out
            case.query.pop("min_version", None)
            response = case.call()
            statuses.add(response.status_code)
            case.validate_response(response, checks=[not_a_server_error, *CONFORMANCE])

        run()

    for result in schema.get_all_operations():
        operation = result.ok()
        probe(operation, schemathesis.GenerationMode.POSITIVE)
        if operation.body:
            probe(operation, schemathesis.GenerationMode.NEGATIVE)
    assert statuses >= {200, 404, 422}


def test_the_examples_work_and_their_answers_are_as_documented(server):
    server.create("documented", [(0, 1), (1, 2), (2, 0)], undirected=True)
    schema = schemathesis.openapi.from_url(f"{server.url}/openapi.json")
    tried = 0
    for path, operations in schema.raw_schema["paths"].items():
        content = operations.get("post", {}).get("requestBody", {}).get("content", {})
        for body in content.get("application/json", {}).get("schema", {}).get("examples", []):
            case = schema[path]["POST"].Case(
                path_parameters={"graph": "documented"}, body=body, media_type="application/json"
            )
            response = case.call()
            assert response.status_code in (200, 202), response.text
            case.validate_response(response, checks=CONFORMANCE)
            tried += 1
    assert tried >= 8


def test_the_documentation_page_needs_nothing_from_elsewhere(server):
    links = re.findall(r'(?:src|href)="([^"]+)"', server.http.get("/docs").text)
    assert len(links) >= 2
    assert all(link.startswith("docs/") and server.http.get(link).is_success for link in links)
