"""The page in a real browser, used as people use it. Scores are checked against NetworkX."""

import json
import re
import subprocess
from urllib.parse import urlencode

import networkx as nx
import pytest
from playwright.sync_api import expect

from tests import browser as browsers
from tests.app.http.test_proxy import behind  # noqa: F401
from tests.programs import missing, program
from tests.servers import ROOT, Server

BOOKS, BOOKS_FILE = nx.les_miserables_graph(), ROOT / "examples" / "les-miserables.csv"

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser(server):
    if not browsers.program():
        missing(browsers.MISSING)
    server.create("explorer-books", BOOKS_FILE.read_bytes())
    with browsers.chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """Fails the test on a script error, a breach of the policy, or a request to another host."""
    permissions = ["clipboard-read", "clipboard-write"]
    context = browser.new_context(permissions=permissions, reduced_motion="reduce")
    page, problems = context.new_page(), []

    def check(message):
        if message.type == "error" and "Failed to load resource" not in message.text:
            problems.append(message.text)

    page.on("console", check)
    page.on("pageerror", lambda error: problems.append(str(error)))
    ours = "http://127.0.0.1:", "http://ppr.example:"
    page.on("request", lambda r: r.url.startswith(ours) or problems.append(r.url))
    yield page
    context.close()
    assert not problems


def visit(page, server, graph="explorer-books", **state):
    page.goto(f"{server.url}/#{urlencode({'graph': graph, **state})}")


def names(page):
    return page.locator("#ranking .name")


def expect_ranking(page, scores, k=5):
    best = sorted(scores, key=scores.get, reverse=True)[:k]
    for rank, node in enumerate(best):
        expect(names(page).nth(rank)).to_have_text(node)
        expect(page.locator("#ranking .score").nth(rank)).to_have_text(f"{scores[node]:.4f}")


def from_source(source, alpha=0.15):
    return nx.pagerank(BOOKS, 1 - alpha, {source: 1}, max_iter=10_000, tol=1e-11)


def change_edge(page, button, source, target, weight=""):
    for label, value in {"From": source, "To": target, "Weight": weight}.items():
        page.get_by_label(label, exact=True).fill(value)
    page.get_by_role("button", name=button, exact=True).click()


def copied(page, language):
    page.get_by_label(language, exact=True).check()
    page.get_by_role("button", name="Copy", exact=True).click()
    expect(page.locator("#copy")).to_have_text("Copied")
    return page.evaluate("navigator.clipboard.readText()")


def test_the_page_allows_only_its_own_files(server):
    policy = server.http.get("/").headers["content-security-policy"]
    assert policy.startswith("default-src 'none'; script-src 'self';") and "unsafe" not in policy
    assert (
        server.http.get("/explorer/main.js").headers["content-type"].startswith("text/javascript")
    )
    for path in ("__init__.py", "..%2Fsettings.py"):
        assert server.http.get(f"/explorer/{path}").json()["error"]["code"] == "not_found"


def test_it_opens_on_a_ranking_and_its_picture(page, server):
    visit(page, server)
    expect_ranking(page, from_source("Valjean"))
    expect(page.get_by_label("From source")).to_be_checked()
    expect(page.locator("#facts")).to_contain_text("77 nodes · 254 edges · undirected, weighted")
    edges = BOOKS.subgraph(names(page).all_text_contents()).number_of_edges()
    expect(page.locator("#picture .node")).to_have_count(15)
    expect(page.locator("#picture .edge")).to_have_count(edges)

    page.locator("#picture .node", has_text="Myriel").locator("circle").click()
    expect_ranking(page, from_source("Myriel"), k=2)
    page.go_back()
    expect_ranking(page, from_source("Valjean"))


def test_dragging_the_slider_ends_on_its_last_value(page, server):
    visit(page, server, node="Cosette")
    expect_ranking(page, from_source("Cosette"))
    box = page.locator("#slider").bounding_box()
    circle = page.locator("#picture .centre circle")
    before = float(circle.get_attribute("r"))
    page.mouse.move(box["x"] + box["width"] * 0.65, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.25, box["y"] + box["height"] / 2, steps=12)
    page.mouse.up()
    alpha = float(page.locator("#alpha").input_value())
    assert alpha < 0.03
    expect_ranking(page, from_source("Cosette", alpha))
    assert float(circle.get_attribute("r")) < before
    page.reload()
    expect_ranking(page, from_source("Cosette", alpha))


def test_error_bars_are_three_standard_errors(page, server):
    visit(page, server, node="Valjean", accuracy="sampled")
    answer = server.post("explorer-books", "top-k", source="Valjean", k=15, method="stackindex")
    expect(page.locator("#summary")).to_contain_text("estimate by stackindex")
    row = page.locator("#ranking tbody tr").nth(1)
    whisker, bar = (
        row.locator(part).evaluate("mark => parseFloat(mark.style.width)")
        for part in (".whisker", ".bar")
    )
    expect(row.locator(".whisker")).to_be_visible()
    assert whisker / bar == pytest.approx(6 * answer["stderr"][1] / answer["scores"][1], rel=1e-3)


def test_by_keyboard_alone(page, server):
    visit(page, server, node="Valjean")
    expect(names(page)).to_have_count(15)
    keys = page.keyboard
    keys.press("/")
    keys.type("thenard")
    expect(page.get_by_role("listbox").get_by_role("option")).to_have_text(
        ["Thenardier", "MmeThenardier"]
    )
    for key in ("ArrowDown", "ArrowDown", "Enter"):
        keys.press(key)
    expect_ranking(page, from_source("MmeThenardier"))
    for key in ("Tab", "ArrowRight"):
        keys.press(key)
    expect_ranking(page, from_source("MmeThenardier", 0.18))
    for key in ("Shift+Tab", "Shift+Tab", "ArrowRight"):
        keys.press(key)
    expect(page.locator("#title")).to_have_text("Whose walks end at MmeThenardier")
    expect_ranking(page, {v: from_source(v, 0.18)["MmeThenardier"] for v in BOOKS}, k=3)
    second = names(page).nth(1).text_content()
    for key in ["Tab"] * 8 + ["Enter"]:
        keys.press(key)
    expect(page.locator("#title")).to_have_text(f"Whose walks end at {second}")
    expect(page.locator(":focus")).to_have_text(second)


def test_cluster(page, server):
    visit(page, server, node="Myriel")
    page.get_by_label("Cluster").check()
    expect(page.locator("#title")).to_have_text("The cluster around Myriel")
    members = names(page).all_text_contents()
    cluster = server.post("explorer-books", "cluster", source="Myriel", max_size=15)
    assert sorted(members) == sorted(cluster["nodes"])
    conductance = nx.conductance(BOOKS, members, weight="weight")
    expect(page.locator("#summary")).to_contain_text(f"conductance {conductance:.3g}")
    expect(page.locator("#picture .node.outside")).to_have_count(10)


def test_edges_are_added_deleted_and_restored(page, server):
    server.create("explorer-edits")
    visit(page, server, "explorer-edits")
    expect(page.locator("#hint")).to_contain_text("This graph is empty")
    change_edge(page, "Add", "a", "b", "2,5")
    expect(page.locator("#edited")).to_have_text("Added a → b, with 2 new nodes.")
    page.get_by_label("Node", exact=True).fill("a")
    page.keyboard.press("Enter")
    expect_ranking(page, {"a": 0.540541, "b": 0.459459})
    change_edge(page, "Delete", "b", "a")
    expect(page.locator("#edited")).to_have_text("There is no edge b → a.")
    page.locator("#picture .edge").dispatch_event("click")
    page.get_by_role("button", name="Delete").click()
    expect(names(page)).to_have_text(["a"])
    page.get_by_role("button", name="Undo").click()
    expect(names(page)).to_have_text(["a", "b"])
    assert server.post("explorer-edits", "subgraph", nodes=["a", "b"])["weights"] == [2.5]


def test_a_recommendation_from_several_seeds(page, server):
    ratings = "1,2\n1,3\n2,3\n2,1\n"
    server.create("explorer-ratings", ratings, bipartite="user,item")
    visit(page, server, "explorer-ratings", node="user:1")
    page.get_by_label("Label", exact=True).select_option(label="Only item (3)")
    expect_ranking(page, {"item:3": 0.229730, "item:2": 0.164767, "item:1": 0.064963})
    page.get_by_label("Hide neighbours").check()
    expect(names(page)).to_have_text(["item:1"])
    expect(page.locator("#picture .edge")).to_have_count(4)

    page.get_by_label("Another seed").fill("USER 2")
    page.keyboard.press("Enter")
    expect(page.locator("#title")).to_have_text("Where walks from user:1 and user:2 end")
    expect(page.locator("#summary")).to_contain_text("no node that scores passes the filters")
    page.get_by_role("button", name="Drop the seed user:1").click()
    expect(names(page)).to_have_text(["item:2"])
    names(page).get_by_role("button").click(modifiers=["Shift"])
    expect(page.locator("#seeds bdi")).to_have_text(["user:2", "item:2"])

    page.reload()
    path = nx.path_graph(["item:2", "user:1", "item:3", "user:2", "item:1"])
    scores = nx.pagerank(path, 0.85, {"user:2": 1, "item:2": 1}, max_iter=1000, tol=1e-11)
    expect_ranking(page, {"item:2": scores["item:2"]})
    results = []
    exec(copied(page, "Python"), {"print": results.append})
    assert results[0].to_dict() == pytest.approx({"item:2": scores["item:2"]}, rel=1e-3)
    page.get_by_label("To target").check()
    expect(page.locator("#title")).to_have_text("Whose walks end at user:2")
    expect(names(page)).to_have_text(["item:2"])
    page.get_by_label("Cluster").check()
    expect(page.locator("#title")).to_have_text("The cluster around user:2 and item:2")
    expect(page.get_by_label("Hide neighbours")).to_be_disabled()


def test_a_node_is_deleted_once_that_is_confirmed(page, server):
    def delete(node, answer=None):
        if answer:
            page.once("dialog", lambda dialog: getattr(dialog, answer)())
        page.get_by_label("Node to delete").fill(node)
        page.get_by_role("button", name="Delete node").click()

    server.create("explorer-deletes", [("a", "b"), ("b", "a"), ("b", "doc"), ("doc", "a")])
    visit(page, server, "explorer-deletes", node="doc")
    page.get_by_text("Delete a node").click()
    delete("absent")
    expect(page.locator("#edited")).to_contain_text("no node 'absent'")
    with page.expect_event("dialog"):
        delete("a", "dismiss")
    delete("doc", "accept")
    expect(page.locator("#facts")).to_contain_text("2 nodes · 2 edges")
    expect(page.locator("#ranking .score")).to_have_text(["0.5405", "0.4595"])
    page.get_by_label("Node", exact=True).fill("doc")
    expect(page.get_by_role("listbox")).to_have_text("No node matches")
    for node in "ab":
        delete(node, "accept")
        expect(page.locator("#edited")).to_have_text(f"Deleted {node}.")
    expect(page.locator("#hint")).to_contain_text("This graph is empty")
    expect(page.locator("#answer")).to_be_hidden()


@pytest.mark.parametrize("width", [360, 1280])
def test_the_best_names_can_be_read(page, server, width):
    page.set_viewport_size({"width": width, "height": 800})
    visit(page, server, node="Gavroche", k=100)
    expect(names(page)).to_have_count(77)
    named = page.locator("#picture .node:not(.crowded) text").all_text_contents()
    assert set(names(page).all_text_contents()[:8]) <= set(named)
    cut = "all => all.filter(it => it.scrollWidth > it.clientWidth).map(it => it.textContent)"
    assert not page.locator("#ranking .name button, html").evaluate_all(cut)
    assert page.locator("#ranking td.error").first.is_visible() == (width > 360)


@pytest.mark.parametrize(
    "ids",
    [
        ["<img src=x onerror=alert(1)>", 'it\'s "$(echo x)" \\ \u202e\x1b &#=', "__proto__"],
        [2**63 - 1, 2**63 - 2, -5],
    ],
    ids=["markup", "64 bits"],
)
def test_names_stay_text_on_the_page_and_in_copied_code(page, server, ids):
    server.create("explorer-names")
    server.post("explorer-names", "edges", insert=[ids[:2], ids[1:], [ids[2], ids[0]]])
    visit(page, server, "explorer-names", node=ids[0])
    expect(names(page)).to_have_count(3)
    assert names(page).all_text_contents() == [*map(str, ids)]
    names(page).nth(1).get_by_role("button").click()
    expect(page.locator("#title")).not_to_contain_text(str(ids[0]))
    assert page.locator("main img").count() == 0

    program("curl")
    command = [program("bash"), "-c", copied(page, "curl")]
    printed = subprocess.run(command, capture_output=True, check=True)
    assert json.loads(printed.stdout)["nodes"] == [*ids[1:], ids[0]]
    results = []
    exec(copied(page, "Python"), {"print": results.append})
    assert results[0].nodes == [*ids[1:], ids[0]]


def test_under_a_path_prefix_behind_nginx(page, behind):  # noqa: F811
    address, asked = f"http://ppr.example:{behind[1].base_url.port}/tools/ppr", []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(f"{address}#node=0")
    expect(names(page)).to_have_text(["0", "1"])
    change_edge(page, "Add", "1", "2")
    expect(names(page)).to_have_text(["0", "1", "2"])
    expect(page.locator("#snippet")).to_contain_text(f"{address}/v1/graphs/g/top-k")
    page.get_by_role("link", name="API").click()
    expect(page.get_by_text("/v1/graphs/{graph}/top-k", exact=True)).to_be_visible()
    assert all(url.startswith((address, "data:")) for url in asked)


def test_errors_are_words_and_pass(page, server):
    error = page.locator("#error")
    visit(page, server, "explorer-absent")
    expect(error).to_contain_text("'explorer-absent'")
    page.get_by_label("Graph", exact=True).select_option("explorer-books")
    expect_ranking(page, from_source("Valjean"))
    expect(error).to_be_empty()
    page.get_by_label("Node", exact=True).fill("Quasimodo")
    expect(page.get_by_role("listbox")).to_have_text("No node matches")
    page.keyboard.press("Enter")
    expect(error).to_contain_text("no node 'Quasimodo'")
    page.get_by_label("Alpha as a number").fill("1.5")
    page.keyboard.press("Enter")
    expect(error).to_contain_text("from 0.00001 to 1")
    change_edge(page, "Add", "a", "b", "-1")
    expect(page.locator("#edited")).to_contain_text("0 or more")


def test_tokens_an_empty_server_and_one_that_stops(page, tmp_path):
    def give(token):
        page.locator("#token").fill(token)
        page.keyboard.press("Enter")

    tokens = "--read-token", "r-secret", "--admin-token", "a-secret"
    with Server(tmp_path, *tokens, token="a-secret") as server:
        page.goto(server.url)
        expect(page.get_by_role("dialog")).to_contain_text("This needs a token")
        give("wrong")
        expect(page.get_by_role("dialog")).to_contain_text("not one of this server's")
        give("r-secret")
        expect(page.locator("#hint")).to_contain_text("no graph yet")
        server.create("g", [(1, 2)])
        expect(names(page)).to_have_text(["2"])
        change_edge(page, "Add", "2", "3")
        expect(page.get_by_role("dialog")).to_contain_text("needs the write token")
        give("a-secret")
        page.get_by_role("button", name="Add").click()
        expect(names(page)).to_have_text(["2", "3"])
        code = copied(page, "curl")
        assert "$STACKPPR_TOKEN" in code and not re.search(".-secret", code + page.url)
    names(page).nth(1).get_by_role("button").click()
    expect(page.locator("#error")).to_contain_text("The server does not answer")
