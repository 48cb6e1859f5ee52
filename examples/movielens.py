"""Recommend films with recency and genres, beside a trending list, RP3beta and ALS.

The folder holds ratings.csv.gz and movies.csv of ml-latest-small (GroupLens; Harper and Konstan).
Any rating counts as a view. The program first shows the queries that a film site would make. It
then compares the methods on two tasks, and chooses every method's settings without the test data:

    next-year    From the views before 1 January, find each returning user's views of that year.
    gaps         Hide a random fifth of each user's views, and find them.

    pip install ./client pandas scipy implicit    # without implicit, ALS is left out
    python examples/movielens.py FOLDER           # beside a running server, such as `make run`
"""

import argparse
import json
import sys
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import stackppr

K = 20
DAY = 86_400
TUNING_YEARS = [2007, 2008, 2009, 2010, 2011]
TEST_YEARS = [2012, 2013, 2014, 2015, 2016]
HALF_LIVES = [90, 365, None]  # in days; every method may use them
HITS = 100  # so many of the most viewed films count as hits
NEARLY = 0.98  # a setting with this share of the best NDCG may be chosen for its wider coverage
UNTUNED = {"half_life": None, "genres": 0, "alpha": 0.15, "degree_power": 0}  # the defaults
GAINS = 1 / np.log2(np.arange(K) + 2)

Setting = dict[str, Any]
Lists = dict[str, list[str]]  # each user's recommendations, best first


# The graph


def read(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the views (user, film, time), and the films (title, genres) by id."""
    ratings = pd.read_csv(folder / "ratings.csv.gz")
    views = pd.DataFrame({"time": ratings["timestamp"]})
    views["user"] = "user:" + ratings["userId"].astype(str)
    views["film"] = "film:" + ratings["movieId"].astype(str)
    films = pd.read_csv(folder / "movies.csv")
    films.index = "film:" + films["movieId"].astype(str)
    films["genres"] = films["genres"].str.split("|")
    return views, films


@contextmanager
def film_graph(
    client: stackppr.Client, views: pd.DataFrame, films: pd.DataFrame, half_life: int | None
) -> Iterator[stackppr.Graph]:
    """Build a graph with edges of the types `view` and `genre`, and drop it afterwards.

    Each view also adds 1, in equal parts, to the edges from the film to its genres. So genre edges
    fade as views do, and a walk through a genre leads to the films that are popular in it now.
    """
    watched = views.rename(columns={"user": "source", "film": "target"})
    tagged = views.join(films["genres"], on="film")
    tagged["weight"] = 1 / tagged["genres"].str.len()
    tagged = tagged.explode("genres").rename(columns={"film": "source"})
    tagged["target"] = "genre:" + tagged["genres"]
    edges = pd.concat([watched.assign(weight=1.0, type="view"), tagged.assign(type="genre")])
    columns = ["source", "target", "weight", "type"]
    recency = {"time_column": "time", "half_life": f"{half_life}d"} if half_life else {}
    graph = client.create(
        f"movielens-{uuid.uuid4().hex[:8]}",
        edges[[*columns, "time"] if half_life else columns],
        undirected=True,
        type_column="type",
        labels={"user": views["user"].unique(), "film": views["film"].unique()},
        **recency,
    )
    try:
        yield graph
    finally:
        graph.drop()


def tour(graph: stackppr.Graph, films: pd.DataFrame, user: str) -> dict[str, list[str]]:
    """Make the queries of a film site, and return the titles that each one finds."""
    recipe = {"alpha": 0.9, "degree_power": 0.6, "among_labels": "film", "k": 5}
    toy_story, aladdin, lion_king = "film:1", "film:588", "film:364"
    similar = graph.top_k(toy_story, exclude_seeds=True, **recipe)
    basket = graph.top_k(seeds=[aladdin, lion_king], exclude_seeds=True, **recipe)
    first_page = graph.top_k(user, exclude_neighbors=True, **recipe)
    second_page = graph.top_k(user, exclude_neighbors=True, exclude=first_page.nodes, **recipe)
    why = graph.explain(first_page.nodes[0], source=user, alpha=recipe["alpha"], k=3)
    title = films["title"]
    found = {
        f"Like {title[toy_story]}": similar.nodes,
        f"For a basket of {title[aladdin]} and {title[lion_king]}": basket.nodes,
        f"For {user}, page 1": first_page.nodes,
        f"For {user}, page 2": second_page.nodes,
        f"{title[why.target]}, because you watched": [step["node"] for step in why.via],
    }
    return {heading: title[nodes].tolist() for heading, nodes in found.items()}


# The tasks


class Split:
    """Holds the views that a method may use, and the views that it should find.

    Test views of users or films that have no training view are left out, for every method alike.
    """

    def __init__(self, train: pd.DataFrame, test: pd.DataFrame) -> None:
        self.train = train
        self.test = test[test["user"].isin(train["user"]) & test["film"].isin(train["film"])]
        self.wanted: dict[str, set[str]] = self.test.groupby("user")["film"].agg(set).to_dict()
        self._rows, users = pd.factorize(train["user"])
        self._columns, self.films = pd.factorize(train["film"])
        self.test_rows = users.get_indexer(list(self.wanted))
        self.hits = set(train["film"].value_counts().index[:HITS])
        self._seen = self.matrix(None)[self.test_rows].toarray() > 0

    def matrix(self, half_life: int | None) -> sparse.csr_array:
        """Return the users × films matrix of the training views' weights."""
        ages = (self.train["time"].max() - self.train["time"]).to_numpy() / DAY
        weights = np.exp2(-ages / (half_life or np.inf)).clip(min=2**-40)  # the server's floor
        return sparse.csr_array((weights, (self._rows, self._columns)))

    def best_unseen(self, scores: np.ndarray) -> Lists:
        """Turn a row of scores for each test user into that user's recommendations."""
        costs = np.where(self._seen, np.inf, -scores)
        best = np.argpartition(costs, K)[:, :K]
        best = np.take_along_axis(best, np.take_along_axis(costs, best, 1).argsort(), 1)
        return dict(zip(self.wanted, self.films.to_numpy()[best].tolist(), strict=True))

    def score(self, lists: Lists) -> pd.DataFrame:
        """Return a row of figures for each test user. Coverage is the same in all rows."""
        coverage = len({film for each in lists.values() for film in each}) / len(self.films)
        rows = []
        for user, wanted in self.wanted.items():
            found = [place for place, film in enumerate(lists[user]) if film in wanted]
            recall = len(found) / len(wanted)
            ndcg = GAINS[found].sum() / GAINS[: len(wanted)].sum()
            rows.append((recall, ndcg, coverage, len(self.hits.intersection(lists[user])) / K))
        return pd.DataFrame(rows, columns=["recall", "ndcg", "coverage", "hits"])


class Task(NamedTuple):
    """Holds the splits on which settings are chosen, and those on which they are tested."""

    tuning: list[Split]
    test: list[Split]
    half_lives: list[int | None]


def next_year(views: pd.DataFrame) -> Task:
    """Split by date. All tuning years come before all test years."""
    years = pd.to_datetime(views["time"], unit="s").dt.year

    def splits(chosen: list[int]) -> list[Split]:
        return [Split(views[years < year], views[years == year]) for year in chosen]

    return Task(splits(TUNING_YEARS), splits(TEST_YEARS), HALF_LIVES)


def gaps(views: pd.DataFrame) -> Task:
    """Split at random. The tuning split divides the test split's training views again."""

    def hide_a_fifth(known: pd.DataFrame) -> Split:
        hidden = known.groupby("user").sample(frac=0.2, random_state=0)
        return Split(known.drop(hidden.index), hidden)

    test = hide_a_fifth(views)
    return Task([hide_a_fifth(test.train)], [test], [None])


TASKS = {"next-year": next_year, "gaps": gaps}


# The methods


def trending(split: Split, half_life: int | None) -> Lists:
    """Recommend the films with the most recent views, whoever the user is."""
    return split.best_unseen(split.matrix(half_life).sum(axis=0))


def rp3beta(split: Split, half_life: int | None, beta: float) -> Lists:
    """Rank by a walk of three steps, divided by popularity to the power β (Paudel and others)."""
    weights = split.matrix(half_life)
    popularity = weights.sum(axis=0)
    to_films = sparse.diags_array(1 / weights.sum(axis=1)) @ weights
    to_users = sparse.diags_array(1 / popularity) @ weights.T
    after_two_steps = (to_films[split.test_rows] @ to_users).toarray()
    return split.best_unseen(after_two_steps @ to_films / popularity**beta)


def als(
    split: Split, half_life: int | None, factors: int, regularization: float, confidence: float
) -> Lists:
    """Rank by implicit's alternating least squares (Hu, Koren and Volinsky)."""
    from implicit.cpu.als import AlternatingLeastSquares

    confidences = sparse.csr_matrix(split.matrix(half_life))
    confidences.data = 1 + confidence * confidences.data
    model = AlternatingLeastSquares(factors, regularization, num_threads=1, random_state=0)
    model.fit(confidences, show_progress=False)
    return split.best_unseen(model.user_factors[split.test_rows] @ model.item_factors.T)


class Baseline(NamedTuple):
    """Tunes and runs one of the functions above."""

    recommend: Callable[..., Lists]
    settings: list[Setting]

    def try_settings(self, split: Split, half_life: int | None) -> Iterator[tuple[Setting, Any]]:
        """Yield each setting with its figures."""
        for setting in self.settings:
            yield setting, split.score(self.recommend(split, half_life, **setting)).mean()


class PageRank:
    """Tunes and runs stackppr. The setting `genres` is the factor for the genre edges."""

    def __init__(self, client: stackppr.Client, films: pd.DataFrame, cleanup: ExitStack) -> None:
        @cache
        def graph_of(split: Split, half_life: int | None) -> stackppr.Graph:
            return cleanup.enter_context(film_graph(client, split.train, films, half_life))

        self._graph_of = graph_of

    def recommend(
        self, split: Split, half_life: int | None, genres: float, **setting: Any
    ) -> Lists:
        found = self._graph_of(split, half_life).top_k_many(
            list(split.wanted),
            K,
            among_labels="film",
            exclude_neighbors=True,
            edge_types={"view": 1, "genre": genres},
            **setting,
        )
        return dict(zip(found.sources, found.nodes, strict=True))

    def try_settings(self, split: Split, half_life: int | None) -> Iterator[tuple[Setting, Any]]:
        """Yield each setting with its figures."""
        for genres in (0, 1):
            evaluation = self._graph_of(split, half_life).evaluate(
                test_edges=split.test[["user", "film"]],
                sample=len(split.wanted),
                k=K,
                among_labels="film",
                edge_types={"view": 1, "genre": genres},
                alphas=[0.5, 0.9],
                degree_powers=[0, 0.2, 0.4, 0.6],
            )
            for row in evaluation:
                setting = {"alpha": row["alpha"], "degree_power": row["degree_power"]}
                yield {"genres": genres, **setting}, row


def baselines() -> dict[str, Baseline]:
    """Return the other methods by name, each with the settings to try."""
    methods = {
        "trending": Baseline(trending, [{}]),
        "RP3beta": Baseline(rp3beta, [{"beta": beta} for beta in (0, 0.2, 0.4, 0.6)]),
    }
    if find_spec("implicit"):
        # Coarser searches on the tuning splits found these regions.
        names = "factors", "regularization", "confidence"
        cells = [(64, 60, 10), (64, 150, 30), (32, 100, 100), (32, 300, 1000)]
        methods["ALS"] = Baseline(als, [dict(zip(names, cell, strict=True)) for cell in cells])
    return methods


# The comparison


class Trial(NamedTuple):
    """Holds a setting's mean figures over all users of the tuning splits."""

    setting: Setting
    ndcg: float
    coverage: float


def tune(method: Baseline | PageRank, task: Task) -> list[Trial]:
    """Try every setting of a method on the tuning splits."""
    users = [len(split.wanted) for split in task.tuning]
    figures = defaultdict(list)
    for split, half_life in product(task.tuning, task.half_lives):
        for setting, row in method.try_settings(split, half_life):
            key = ("half_life", half_life), *setting.items()
            figures[key].append([row["ndcg"], row["coverage"]])
    return [Trial(dict(key), *np.average(rows, 0, users)) for key, rows in figures.items()]


def choose(trials: list[Trial], **fixed: Any) -> Setting:
    """Return the setting with the widest coverage among those with nearly the best NDCG."""
    allowed = [trial for trial in trials if fixed.items() <= trial.setting.items()]
    good_enough = NEARLY * max(trial.ndcg for trial in allowed)
    good = [trial for trial in allowed if trial.ndcg >= good_enough]
    return max(good, key=lambda trial: trial.coverage).setting


def compare(task: Task, pagerank: PageRank) -> dict[str, Any]:
    """Tune each method, and then test it once."""
    trials = tune(pagerank, task)
    chosen: dict[str, tuple[Baseline | PageRank, Setting]] = {}
    chosen["stackppr"] = pagerank, choose(trials)
    chosen["stackppr, no genres"] = pagerank, choose(trials, genres=0)
    if any(task.half_lives):
        chosen["stackppr, no half-life"] = pagerank, choose(trials, half_life=None)
    chosen["stackppr, untuned"] = pagerank, UNTUNED
    for name, method in baselines().items():
        chosen[name] = method, choose(tune(method, task))

    scores, rows = {}, {}
    for name, (method, setting) in chosen.items():
        by_split = [split.score(method.recommend(split, **setting)) for split in task.test]
        scores[name] = pd.concat(by_split, ignore_index=True)
        gap = scores[name]["recall"] - scores["stackppr"]["recall"]
        rows[name] = {"setting": setting, **scores[name].mean(), "gap_stderr": gap.sem()}
    return {"lists": len(scores["stackppr"]), "methods": rows}


def study(client: stackppr.Client, folder: Path, tasks: list[str], user: str) -> dict[str, Any]:
    views, films = read(folder)
    with film_graph(client, views, films, half_life=None) as graph:
        result = {"tour": tour(graph, films, user), "tasks": {}}
    for name in tasks:
        with ExitStack() as cleanup:
            result["tasks"][name] = compare(TASKS[name](views), PageRank(client, films, cleanup))
    return result


def show(result: dict[str, Any]) -> None:
    for heading, titles in result["tour"].items():
        print(heading, *titles, sep="\n    ")
    for task, found in result["tasks"].items():
        print(f"\n{task}: {found['lists']} lists of {K} films")
        print(f"{'':24}recall    NDCG  coverage  hits  chosen setting")
        for name, row in found["methods"].items():
            figures = "{recall:6.3f}{ndcg:8.3f}{coverage:10.1%}{hits:6.0%}".format(**row)
            setting = ", ".join(f"{key} {value}" for key, value in row["setting"].items())
            print(f"{name:24}{figures}  {setting}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--url", help="default: $STACKPPR_URL, or http://127.0.0.1:8000")
    parser.add_argument("--tasks", nargs="*", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--user", type=int, default=15, help="whose pages to show")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    given = parser.parse_args()
    try:
        with stackppr.Client(given.url) as client:
            result = study(client, given.folder, given.tasks, f"user:{given.user}")
    except (stackppr.StackpprError, OSError) as error:
        sys.exit(f"error: {error}")
    if given.json:
        print(json.dumps(result))
    else:
        show(result)


if __name__ == "__main__":
    main()
