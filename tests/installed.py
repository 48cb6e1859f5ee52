"""What scripts/check-install runs in the client's new environment, against an installed server."""

import importlib.resources
import importlib.util
import math
import sys

import stackppr


def client(url):
    assert stackppr.__file__.startswith(sys.prefix), stackppr.__file__
    assert importlib.resources.files(stackppr).joinpath("py.typed").is_file()
    for module in ("stackppr_server", "numba", "zarr", "pandas", "scipy"):
        assert not importlib.util.find_spec(module), f"the client pulled in {module}"
    connection = stackppr.Client(url)
    books = connection.graph("books")
    assert books.top_k("Valjean", k=2, tolerance=1e-9).nodes == ["Valjean", "Marius"]
    books.update(insert=[("Reader", "Valjean")])
    assert books.top_k("Reader", k=2).nodes == ["Valjean", "Reader"]
    scores = connection.create("arc", [(0, 1)]).single_source(0, tolerance=1e-9).to_dict()
    assert math.isclose(scores[0], 1 / 1.85, abs_tol=1e-8)
    print("The client created, queried and updated a graph.")


def explorer(url):
    import browser
    from playwright.sync_api import expect

    assert browser.program(), browser.MISSING
    expect.set_options(timeout=30_000)
    with browser.chromium() as chromium:
        page = chromium.new_page()
        page.goto(f"{url}/#graph=arc&node=0")
        expect(page.locator("#ranking .score")).to_have_text(["0.5405", "0.4595"])
        page.get_by_label("From", exact=True).fill("1")
        page.get_by_label("To", exact=True).fill("2")
        page.get_by_role("button", name="Add").click()
        expect(page.locator("#picture .node")).to_have_count(3)
        expect(page.locator("#picture .centre text")).to_have_css("text-anchor", "middle")
    print("The explorer showed a ranking and added an edge.")


if __name__ == "__main__":
    {"client": client, "explorer": explorer}[sys.argv[1]](sys.argv[2])
