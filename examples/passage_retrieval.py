"""Find the passages that answer multi-hop questions, by Personalized PageRank and by BM25.

The folder holds musique-questions.json.gz and musique-passages.json.gz. They are a sample of
MuSiQue (Trivedi, Balasubramanian, Khot and Sabharwal), with the entities and triples that
HippoRAG's authors extracted from each passage with GPT-3.5.

    pip install ./client bm25s
    python examples/passage_retrieval.py FOLDER    # beside a running server, such as `make run`
"""

import argparse
import gzip
import json
import re
import sys
import uuid
from collections import Counter
from itertools import product
from pathlib import Path
from typing import Any

import bm25s
import numpy as np

import stackppr

K = 5
ALPHAS = [0.05, 0.15, 0.3, 0.5, 0.7]
PASSAGE_SHARES = [0, 0.1, 0.25, 0.5, 1]  # of the seeds' weight; entities have the rest
FOLDS = 5

Weights = dict[str, float]  # by node


def words_of(text: str) -> list[str]:
    return re.findall(r"\w+", text.lower())


def entity_id(name: str) -> str:
    """Give the spellings of a name that differ only in case or punctuation one id."""
    return "entity:" + " ".join(words_of(name))


class Corpus:
    """Holds the passages as edges for the graph, and finds the seeds of a question."""

    def __init__(self, documents: list[dict[str, Any]]) -> None:
        self.passages = [f"passage:{number}" for number in range(len(documents))]
        self.edges: list[tuple[str, str]] = []
        self._mentions: Counter[str] = Counter()  # how many passages name each entity
        for passage, document in zip(self.passages, documents, strict=True):
            triples = [triple for triple in document["extracted_triples"] if len(triple) == 3]
            facts = [(entity_id(subject), entity_id(object_)) for subject, _, object_ in triples]
            entities = {entity_id(name) for name in document["extracted_entities"]}
            entities.update(entity for fact in facts for entity in fact)
            self._mentions.update(entities)
            self.edges += [(passage, entity) for entity in sorted(entities)]
            self.edges += [(one, other) for one, other in facts if one != other]
        self._bm25 = bm25s.BM25()
        texts = [document["passage"] for document in documents]
        self._bm25.index(bm25s.tokenize(texts, show_progress=False), show_progress=False)

    def best_by_bm25(self, question: str) -> Weights:
        """Return the K passages with the highest BM25 scores."""
        tokens = bm25s.tokenize(question, show_progress=False)
        (numbers,), (scores,) = self._bm25.retrieve(tokens, k=K, show_progress=False)
        return {self.passages[at]: float(score) for at, score in zip(numbers, scores, strict=True)}

    def entities_in(self, question: str) -> Weights:
        """Return the longest runs of words that name an entity. A rare entity weighs more.

        A real system would ask a language model for the question's entities.
        """
        words = words_of(question)
        found: Weights = {}
        covered = 0  # the end of the last match
        for start in range(len(words)):
            for end in range(len(words), max(start, covered), -1):
                entity = entity_id(" ".join(words[start:end]))
                if entity in self._mentions:
                    found[entity] = 1 / self._mentions[entity]
                    covered = end
                    break
        return found


def mixed_seeds(entities: Weights, passages: Weights, passage_share: float) -> Weights:
    """Share the seeds' weight between the two. With no entities, the passages have all of it."""
    if not entities:
        return passages
    seeds = {}
    for weights, share in ((entities, 1 - passage_share), (passages, passage_share)):
        total = sum(weights.values()) or 1
        seeds |= {node: share * weight / total for node, weight in weights.items()}
    return seeds


def recalls(found: list[Any], wanted: list[set[str]]) -> np.ndarray:
    """Return, for each question, the share of its supporting passages that were found."""
    pairs = zip(found, wanted, strict=True)
    return np.array([len(needed.intersection(nodes)) / len(needed) for nodes, needed in pairs])


def cross_validated(by_setting: np.ndarray) -> np.ndarray:
    """Return each question's recall at the setting that is best on the other folds' questions."""
    folds = np.arange(by_setting.shape[1]) % FOLDS
    chosen = [by_setting[:, folds != fold].mean(axis=1).argmax() for fold in range(FOLDS)]
    return by_setting[np.array(chosen)[folds], np.arange(len(folds))]


def read_json(path: Path) -> Any:
    return json.loads(gzip.decompress(path.read_bytes()))


def study(client: stackppr.Client, folder: Path, alphas: list[float]) -> dict[str, Any]:
    """Rank every question at every setting, and return the figures."""
    documents = read_json(folder / "musique-passages.json.gz")["docs"]
    questions = read_json(folder / "musique-questions.json.gz")
    corpus = Corpus(documents)
    ids = {
        (doc["title"], doc["text"]): id for doc, id in zip(documents, corpus.passages, strict=True)
    }
    wanted = []
    for question in questions:
        supporting = [each for each in question["paragraphs"] if each["is_supporting"]]
        wanted.append({ids[each["title"], each["paragraph_text"]] for each in supporting})
    entities = [corpus.entities_in(question["question"]) for question in questions]
    by_bm25 = [corpus.best_by_bm25(question["question"]) for question in questions]

    graph = client.create(
        f"musique-{uuid.uuid4().hex[:8]}",
        corpus.edges,
        undirected=True,
        count_repeats=True,
        nodes=corpus.passages,
        labels={"passage": corpus.passages},
    )
    settings = list(product(alphas, PASSAGE_SHARES))
    by_setting = []
    try:
        for alpha, share in settings:
            asked = {"kind": "top-k", "k": K, "among_labels": "passage", "alpha": alpha}
            seeds = [mixed_seeds(*both, share) for both in zip(entities, by_bm25, strict=True)]
            rankings = graph.batch([asked | {"seeds": each} for each in seeds])
            by_setting.append(recalls([ranking.nodes for ranking in rankings], wanted))
        info = graph.info()
    finally:
        graph.drop()

    ours, bm25 = cross_validated(np.array(by_setting)), recalls(by_bm25, wanted)
    return {
        "questions": len(questions),
        "passages": len(documents),
        "nodes": info.nodes,
        "edges": info.edges,
        "grid": [
            {"alpha": alpha, "passage_share": share, "recall": each.mean()}
            for (alpha, share), each in zip(settings, by_setting, strict=True)
        ],
        "stackppr": ours.mean(),
        "bm25": bm25.mean(),
        "gap_stderr": (ours - bm25).std(ddof=1) / len(ours) ** 0.5,
        "better": int((ours > bm25).sum()),
        "worse": int((ours < bm25).sum()),
    }


def show(result: dict[str, Any]) -> None:
    print("{questions} questions, {passages:,} passages, {edges:,} edges".format(**result))
    print(f"Recall@{K} on all questions, by the share of the seeds' weight on BM25's passages:")
    print("alpha" + "".join(f"{share:7g}" for share in PASSAGE_SHARES))
    for alpha in dict.fromkeys(cell["alpha"] for cell in result["grid"]):
        row = [cell["recall"] for cell in result["grid"] if cell["alpha"] == alpha]
        print(f"{alpha:5g}" + "".join(f"{recall:7.3f}" for recall in row))
    print(f"With settings chosen on other questions ({FOLDS} folds): {result['stackppr']:.3f}")
    print(f"BM25: {result['bm25']:.3f}")
    print("stackppr finds more for {better} questions, and less for {worse}.".format(**result))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--url", help="default: $STACKPPR_URL, or http://127.0.0.1:8000")
    parser.add_argument("--alphas", type=float, nargs="+", default=ALPHAS)
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    given = parser.parse_args()
    if not all(0 < alpha <= 1 for alpha in given.alphas):
        parser.error("--alphas are above 0, and at most 1")
    try:
        with stackppr.Client(given.url) as client:
            result = study(client, given.folder, given.alphas)
    except (stackppr.StackpprError, OSError) as error:
        sys.exit(f"error: {error}")
    if given.json:
        print(json.dumps(result))
    else:
        show(result)


if __name__ == "__main__":
    main()
