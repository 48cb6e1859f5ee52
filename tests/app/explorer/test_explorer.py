"""The page in a real browser, used as people use it. Scores are checked against NetworkX."""

import json
import re
import subprocess
from itertools import pairwise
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


def disc(page, node):
    name = page.locator("text", has_text=re.compile(f"^{re.escape(node)}$"))
    return page.locator("#picture .node", has=name).locator(".disc")


def settled(page):
    """Wait until the picture and the explanation have followed the ranking."""
    expect(page.locator("#answer")).to_have_attribute("aria-busy", "false")


def drawn_edges(page, selector=".edge"):
    """Return the picture's edges as pairs of ids."""
    settled(page)
    titles = page.locator(f"#picture {selector} title").all_text_contents()
    return {tuple(re.split(" [→—] ", title.rpartition(": ")[0])) for title in titles}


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

    disc(page, "Myriel").click()
    page.get_by_role("button", name="Go to this node").click()
    expect_ranking(page, from_source("Myriel"), k=2)
    page.go_back()
    expect_ranking(page, from_source("Valjean"))


def test_dragging_the_slider_ends_on_its_last_value(page, server):
    visit(page, server, node="Cosette")
    expect_ranking(page, from_source("Cosette"))
    box = page.locator("#slider").bounding_box()
    expect(disc(page, "Enjolras")).to_be_visible()
    before = float(disc(page, "Enjolras").get_attribute("r"))
    page.mouse.move(box["x"] + box["width"] * 0.65, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.25, box["y"] + box["height"] / 2, steps=12)
    page.mouse.up()
    alpha = float(page.locator("#alpha").input_value())
    assert alpha < 0.03
    expect_ranking(page, from_source("Cosette", alpha))
    settled(page)
    assert float(disc(page, "Enjolras").get_attribute("r")) > before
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
    for key in ["Tab"] * 10 + ["Enter"]:
        keys.press(key)
    expect(page.locator("#why")).to_be_focused()
    expect(page.locator("#why-lead")).to_contain_text(f"from {second} end at MmeThenardier")
    keys.press("Escape")
    expect(page.locator("#why")).to_be_hidden()
    expect(page.locator(":focus")).to_have_text(second)

    settled(page)
    third = names(page).nth(2).text_content()
    for key in ["Tab"] * 14:  # past the rest of the ranking, to the picture's one stop
        keys.press(key)
    expect(page.locator("#picture :focus text")).to_have_text("MmeThenardier")
    for key in ("ArrowRight", "ArrowRight", "Enter"):
        keys.press(key)
    expect(page.locator("#why-title")).to_have_text(f"Why {third} is number 3")
    expect(page.locator("#why")).to_be_focused()
    for key in ("Tab", "Enter"):
        keys.press(key)
    expect(page.locator("#title")).to_have_text(f"Whose walks end at {third}")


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
    expect(page.locator("#weight")).to_have_value("2.5")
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
    expect(page.locator("#picture .edge")).to_have_count(3)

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


def test_results_are_sized_against_each_other(page, server):
    visit(page, server, node="Valjean", alpha=0.9)  # the seed has over 100 times any other score
    expect(page.locator("#picture .result")).to_have_count(14)
    radii = page.locator("#picture .result .disc").evaluate_all(
        "discs => discs.map(disc => disc.r.baseVal.value)"
    )
    assert radii == sorted(radii) and radii[-1] > 2.5 * radii[0]  # the best is drawn last


def test_a_recommendation_is_drawn_with_its_path_and_explained(page, server):
    server.create("explorer-why", "1,2\n1,3\n2,3\n2,1\n", bipartite="user,item")
    server.post("explorer-why", "edges", label={"<img src=x>": ["item:1"]})
    visit(page, server, "explorer-why", node="user:1", label="item", neighbours="hide")
    path = {frozenset(pair) for pair in pairwise(["user:1", "item:3", "user:2", "item:1"])}
    assert set(map(frozenset, drawn_edges(page, ".path"))) == path
    assert page.locator("#legend li").all_text_contents()[:2] == ["item", "user"]
    for sample, node in enumerate(["item:1", "user:1"]):
        colour = disc(page, node).evaluate("disc => disc.parentNode.style.cssText")
        expect(page.locator("#legend .sample").nth(sample)).to_have_attribute("style", colour)
    fills = page.locator("#picture .node:not(.waypoint) .disc").evaluate_all(
        "discs => discs.map(disc => getComputedStyle(disc).fill)"
    )
    assert len(set(fills)) == 2

    # Of the score 0.064963, the first steps carry 0.041495 and 0.023468, and the path 0.011515.
    disc(page, "item:1").click()
    expect(page.locator("#why-lead")).to_contain_text("6.5% of the walks from user:1 end at item:1")
    first_steps = ["64% go first to item:3", "36% go first to item:2"]
    expect(page.locator("#why-via li")).to_have_text(first_steps)
    expect(page.locator("#why-paths li")).to_have_text(["18% user:1 → item:3 → user:2 → item:1"])
    expect(page.locator("#why-labels li")).to_have_text(["<img src=x>", "item"])
    page.reload()
    expect(page.locator("#why-title")).to_have_text("Why item:1 is number 1")

    page.goto(f"{page.url}&node=item:2")
    graph = nx.path_graph(["item:2", "user:1", "item:3", "user:2", "item:1"])
    parts = {
        seed: nx.pagerank(graph, 0.85, {seed: 1}, max_iter=1000, tol=1e-11)["item:1"]
        for seed in ("user:1", "item:2")
    }
    shares = [f"{part / sum(parts.values()):.0%} begin at {seed}" for seed, part in parts.items()]
    expect(page.locator("#why-seeds li")).to_have_text(shares)


def test_a_result_at_the_end_of_a_long_path_is_still_joined_to_the_seed(page, server):
    server.create("explorer-far", [(node, node + 1) for node in range(30)])
    server.post("explorer-far", "edges", label={"wanted": [3, 30]})
    visit(page, server, "explorer-far", node=0, label="wanted")
    assert drawn_edges(page) == {("0", "1"), ("1", "2"), ("2", "3"), ("3", "30")}
    expect(page.locator("#picture .skips title")).to_have_text("3 → 30: a path of 27 steps")
    names(page).nth(1).click()
    expect(page.locator("#why-paths li")).to_contain_text("3 → 23 more nodes → 27")


def test_seeds_are_hidden_and_popular_nodes_held_back(page, server):
    visit(page, server, node="Cosette")
    page.get_by_label("Hide seeds").check()
    page.get_by_label("Hold back popular nodes").fill("0.5")
    degrees = BOOKS.degree(weight="weight")
    scores = {node: score / degrees[node] ** 0.5 for node, score in from_source("Cosette").items()}
    del scores["Cosette"]
    expect_ranking(page, scores)
    expect(page.get_by_label("Direction")).to_be_hidden()
    expect(page.locator("#types")).to_be_hidden()

    page.reload()
    expect_ranking(page, scores)
    results = []
    exec(copied(page, "Python"), {"print": results.append})
    assert results[0].to_dict() == pytest.approx({n: scores[n] for n in results[0].nodes}, rel=1e-3)
    names(page).first.click()
    expect(page.locator("#why-lead")).to_contain_text(f"{from_source('Cosette')['Valjean']:.0%} of")
    expect(page.locator("#why-notes")).to_contain_text(f"That gives {scores['Valjean']:.2g}")


def test_walks_are_steered_by_type_and_direction(page, server):
    cites = '<img src=x> "cites"'
    edges = [["a", "b", 1, cites], ["a", "b", 1, "likes"], ["a", "c", 1, "likes"]]
    edges += [["c", "a", 1, cites], *(["x", "y", 1, f"type {number}"] for number in range(1022))]
    server.create("explorer-types")
    server.post("explorer-types", "edges", insert=edges)
    visit(page, server, "explorer-types", node="b")
    page.get_by_label("Direction").select_option("in")
    expect_ranking(page, {"a": 0.459459, "c": 0.390541, "b": 0.15})
    assert drawn_edges(page, ".path") == {("a", "b"), ("c", "a")}  # arrows point as they are stored

    page.get_by_text("All edge types").click()
    expect(page.locator("#type-note")).to_have_text("and 974 more")
    page.get_by_label("Find a type").fill("CITES")
    expect(page.locator("#type-list bdi")).to_have_text([cites])
    page.locator("#type-list input").check()
    scores = nx.pagerank(nx.DiGraph(["ba", "ac"]), 0.85, {"b": 1}, max_iter=1000, tol=1e-11)
    expect_ranking(page, scores)
    assert drawn_edges(page) == {("a", "b"), ("c", "a")}

    page.reload()
    expect(page.locator("#types summary")).to_have_text("1 of 1,024 edge types")
    expect_ranking(page, scores)
    results = []
    exec(copied(page, "Python"), {"print": results.append})
    assert results[0].to_dict() == pytest.approx(scores, rel=1e-3)
    page.get_by_label("Graph", exact=True).select_option("explorer-books")
    expect_ranking(page, from_source("Valjean"))


def test_an_edit_changes_one_type_and_lets_no_other_edge_fade(page, server):
    def stored():
        edges = server.get("/v1/graphs/explorer-events/neighbors", id="a")
        return dict(zip(edges["types"], edges["weights"], strict=True))

    rows = "source,target,weight,how,when\na,b,2,calls,2020-01-01\na,b,3,mails,2020-01-01\n"
    server.create("explorer-events", rows, type_column="how", time_column="when", half_life="1d")
    visit(page, server, "explorer-events", node="a", type="mails")
    page.locator("#picture .edge").dispatch_event("click")
    expect(page.get_by_label("Type", exact=True)).to_have_value("mails")
    page.get_by_role("button", name="Delete", exact=True).click()
    expect(page.locator("#edited")).to_have_text("Deleted a → b of type mails.")
    assert stored() == pytest.approx({"calls": 2})
    page.get_by_role("button", name="Undo").click()
    expect(page.locator("#edited")).to_have_text("Added a → b of type mails.")
    assert stored() == pytest.approx({"calls": 2, "mails": 3})


def test_an_unknown_id_gets_suggestions(page, server):
    page.goto(f"{server.url}/#graph=explorer-books&node=Marius&node=Valjaen")
    page.get_by_role("button", name="Use Valjean").click()
    expect(page.locator("#title")).to_have_text("Where walks from Marius and Valjean end")
    page.get_by_label("Node", exact=True).fill("Cossette")
    expect(page.get_by_role("listbox")).to_contain_text("Did you mean this?")
    page.get_by_role("option", name="Cosette").click()
    expect_ranking(page, from_source("Cosette"))


@pytest.mark.parametrize("width", [360, 1280])
def test_a_long_name_is_shown_whole(page, server, width):
    title = "Star Wars: Episode V - The Empire Strikes Back (1980)"
    server.create("explorer-titles")
    server.post("explorer-titles", "edges", insert=[["me", title]])
    page.set_viewport_size({"width": width, "height": 800})
    visit(page, server, "explorer-titles", node="me", why=title)
    expect(page.locator("#picture .result:not(.crowded) text")).to_have_text(title)
    expect(page.locator("#why-title")).to_contain_text(title)
    cut = "it => it.scrollWidth > it.clientWidth || it.scrollHeight > it.clientHeight + 1"
    assert not names(page).get_by_text(title).evaluate(cut)
    assert page.evaluate("document.documentElement.scrollWidth") <= width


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
    settled(page)
    named = page.locator("#picture .node:not(.crowded) text").all_text_contents()
    assert set(names(page).all_text_contents()[:8]) <= set(named)
    cut = "all => all.filter(it => it.scrollWidth > it.clientWidth).map(it => it.textContent)"
    assert not page.locator("#ranking .name button, html").evaluate_all(cut)
    expect(page.locator("#summary")).to_contain_text("exact")
    expect(page.locator("#ranking td.error").first).to_be_hidden()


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
    expect(page.locator("#why-paths bdi")).to_have_count(2)
    assert page.locator("#why-paths bdi").all_text_contents() == [*map(str, ids[:2])]
    assert page.locator("main img").count() == 0
    page.get_by_role("button", name="Go to this node").click()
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
