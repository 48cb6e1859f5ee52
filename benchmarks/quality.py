"""Measures how good the recipes' results are on real data. Nothing here is timed."""

import tempfile
from pathlib import Path

from benchmarks.applications import run_example
from benchmarks.measure import at_least, section, table
from tests.servers import Server

_SETTING_NAMES = {"alpha": "α", "beta": "β", "degree_power": "`degree_power`"}


def run(data: Path, quick: bool = False) -> dict:
    """Run the two examples against a server of their own."""
    films = [data / "recommend" / "movielens", *(["--tasks", "gaps"] if quick else [])]
    passages = [data / "retrieve", *(["--alphas", 0.15] if quick else [])]
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        return {
            "films": run_example("movielens", server, *films),
            "passages": run_example("passage_retrieval", server, *passages),
        }


def targets(result: dict) -> str:
    """Return a table that says whether the recipes beat the simplest alternatives."""
    passages = result["passages"]
    rows = [at_least("MuSiQue: recall over BM25's", passages["stackppr"] / passages["bm25"], 1)]
    for task, found in result["films"]["tasks"].items():
        ours, trending = (found["methods"][name] for name in ("stackppr", "trending"))
        for figure in ("recall", "coverage"):
            work = f"MovieLens, {task}: {figure} over trending's"
            rows.append(at_least(work, ours[figure] / trending[figure], 1))
    return table(["work", "measured", "target", ""], rows)


def report(result: dict) -> str:
    """Return this section of the benchmarks page."""
    return "\n".join([_films(result["films"]), _passages(result["passages"])])


def _setting(setting: dict) -> str:
    parts = [f"half-life {setting['half_life']} days"] if setting["half_life"] else []
    parts += ["genres"] if setting.get("genres") else []
    for name, value in setting.items():
        if name not in ("half_life", "genres"):
            parts.append(f"{_SETTING_NAMES.get(name, name)} {value:g}")
    return ", ".join(parts) or "no half-life"


def _methods(found: dict) -> str:
    ours = found["methods"]["stackppr"]["recall"]
    rows = []
    for name, row in found["methods"].items():
        gap = "" if name == "stackppr" else f"{row['recall'] - ours:+.3f} ± {row['gap_stderr']:.3f}"
        shares = f"{row['coverage']:.1%}", f"{row['hits']:.0%}"
        figures = f"{row['recall']:.3f}", gap.replace("-", "−"), f"{row['ndcg']:.3f}", *shares
        rows.append([name, *figures, _setting(row["setting"])])
    header = ["method", "Recall@20", "against stackppr", "NDCG@20", "coverage", "hits", "setting"]
    return table(header, rows)


def _films(result: dict) -> str:
    tasks = {
        "next-year": "**Next year.** Each method sees the ratings before 1 January, and has to "
        "find the films that returning users rated in that year. Settings were chosen on 2007 to "
        "2011. The test is on 2012 to 2016, which have only {lists} such lists, so small gaps "
        "mean little.",
        "gaps": "**Filling gaps.** A random fifth of each of the {lists} users' ratings is "
        "hidden. Settings were chosen by hiding a fifth of the rest.",
    }
    blocks = []
    for name, found in result["tasks"].items():
        blocks += [tasks[name].format(lists=found["lists"]), _methods(found)]
    return section(
        "Recommendation on MovieLens",
        "`examples/movielens.py` runs on ml-latest-small (GroupLens; Harper and Konstan), and "
        "counts any rating as a view. Each method gets the setting with the widest coverage among "
        "those within 2% of its best NDCG, and each may use a half-life. Only stackppr uses "
        "genres. ALS is that of the library implicit. Users and films with no rating to learn from "
        "are left out.",
        "*Coverage* is the share of the films that are in some user's top 20, so it grows with the "
        "number of users. *Hits* is the share of recommendations that are among the 100 most rated "
        "films. The gap in recall comes with its standard error over users.",
        *blocks,
    )


def _passages(found: dict) -> str:
    recall = {(cell["alpha"], cell["passage_share"]): cell["recall"] for cell in found["grid"]}
    alphas, shares = (sorted(set(values)) for values in zip(*recall, strict=True))
    grid = [
        [f"{alpha:g}", *(f"{recall[alpha, share]:.3f}" for share in shares)] for alpha in alphas
    ]
    return section(
        "Retrieval on MuSiQue",
        f"`examples/passage_retrieval.py` runs on {found['questions']} questions and "
        f"{found['passages']:,} passages of MuSiQue (Trivedi, Balasubramanian, Khot and "
        "Sabharwal), with the entities and triples that HippoRAG's authors extracted with GPT-3.5. "
        "Published tables use a larger sample and an embedding model, so do not compare them with "
        "this one. The seeds are the entities whose names occur in the question, and BM25's five "
        "best passages.",
        table(
            ["method", "Recall@5"],
            [["BM25 (bm25s)", f"{found['bm25']:.3f}"], ["stackppr", f"{found['stackppr']:.3f}"]],
        ),
        f"The gap has a standard error of {found['gap_stderr']:.3f}. stackppr finds more of the "
        f"supporting passages for {found['better']} questions, and fewer for {found['worse']}. "
        "The sample has no separate questions for tuning, so each fifth of it is ranked at the "
        "setting that does best on the other four. The grid itself was laid out with these same "
        "questions in view, and BM25 has its library's defaults. This is Recall@5 on all the "
        "questions, by α and by the share of the seeds' weight that goes to BM25's passages:",
        table(["α", *(f"{share:.0%}" for share in shares)], grid),
    )
