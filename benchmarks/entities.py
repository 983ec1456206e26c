"""The thesis's word task on Cora, and its author task on a generated corpus.

The word or author links of the test papers are held out and used as a set query. A predictor
scores a hit if the paper is in its top k.
"""

import gzip

import numpy as np
import pandas as pd

import hitspark
from benchmarks.harness import find_data_file, open_benchmark_session, start_table
from hitspark import Relation

TEST_PAPERS, TOP_K_VALUES = 100, (10, 50)


def load_cora(data_directory):
    with gzip.open(data_directory / "cora.content.gz", "rt") as lines:
        content = pd.read_csv(lines, sep="\t", header=None, index_col=0).iloc[:, :-1]
    papers, arguments = np.nonzero(content.to_numpy())
    citations = pd.read_csv(data_directory / "cora.cites", sep="\t", names=["cited", "citing"])
    return {"word": pd.DataFrame({"paper": content.index[papers], "word": arguments})}, citations[
        ["citing", "cited"]
    ]


def generate_corpus(papers=3000, groups=150, seed=0):
    """Generate papers by groups of 12 authors, each with a topic and a bias to self-citation."""
    rng, rows = np.random.default_rng(seed), {"word": [], "author": [], "cited": []}
    group = rng.integers(groups, size=papers)
    for paper in range(papers):
        authors = 12 * group[paper] + (12 * rng.random(rng.integers(1, 5)) ** 2).astype(int)
        topical = 100 * (group[paper] // 5) + (100 * rng.random(4) ** 2).astype(int)
        arguments = np.append(topical, 20 * groups + (500 * rng.random(3) ** 3).astype(int))
        group_citations = rng.permutation(np.flatnonzero(group[:paper] == group[paper]))[
            : rng.integers(3)
        ]
        cited = np.append(
            group_citations, rng.integers(paper, size=2) if paper else group_citations
        )
        for kind, others in zip(rows, (arguments, authors, cited), strict=True):
            rows[kind] += [(paper, other) for other in np.unique(others)]
    tables = {kind: pd.DataFrame(pairs, columns=["paper", kind]) for kind, pairs in rows.items()}
    return tables, tables.pop("cited")


def rank_papers(store, query, papers, rng):
    """Return each predictor's ranking of the papers for `query`."""
    top, walk_options = max(TOP_K_VALUES), {"sources": query, "as_set": True}

    def find_nearest(measure, method="exact"):
        actual = hitspark.neighbors(
            store, queries=query, as_set=True, among=papers, measure=measure, method=method, top=top
        )
        return actual.toPandas().neighbor

    def filter_papers(frame):
        targets = frame.toPandas().target
        return targets[targets.str.startswith("paper:")]

    return {
        "Exact, from the query": find_nearest("from"),
        "Sampled, from the query": filter_papers(
            hitspark.hitting_from(store, method="sample", walks=1000, **walk_options)
        ),
        "Exact commute": find_nearest("commute"),
        "Hybrid commute": find_nearest("commute", "hybrid"),
        "Exact, to the query": find_nearest("to"),
        "PageRank, restart 0.1": filter_papers(
            hitspark.pagerank(store, restart=0.1, **walk_options)
        ),
        "Random": rng.permutation(papers),
    }


def run_task(kind, tables, citations, store):
    rng, links = np.random.default_rng(1), tables[kind]
    is_test = links.paper.isin(rng.choice(links.paper.unique(), TEST_PAPERS, replace=False))
    relation_factories = {"word": Relation.words, "author": Relation.authors}
    relations = [
        relation_factories[name](pairs)
        for name, pairs in (tables | {kind: links[~is_test]}).items()
    ]
    edges = hitspark.entity_graph([*relations, Relation.citations(citations)])
    hitspark.prepare(edges, store)
    vertex_ids = set(pd.read_parquet(store / "vertices").id)
    papers, hits = sorted(vertex for vertex in vertex_ids if vertex.startswith("paper:")), []
    for paper, held_out in links[is_test].groupby("paper")[kind]:
        if query := sorted(vertex_ids & {f"{kind}:{other}" for other in held_out}):
            ranked = rank_papers(store, query, papers, rng).items()
            hits.append(
                {
                    (name, k): f"paper:{paper}" in list(top_papers)[:k]
                    for name, top_papers in ranked
                    for k in TOP_K_VALUES
                }
            )
    return pd.DataFrame(hits).sum().to_dict()


def main():
    with open_benchmark_session() as (_, directory):
        results = {
            "Authors, generated": run_task("author", *generate_corpus(), directory / "generated")
        }
        if data_directory := find_data_file(""):
            results["Words, Cora"] = run_task(
                "word", *load_cora(data_directory), directory / "cora"
            )
    print_row = start_table(
        f"Papers found of {TEST_PAPERS}",
        *(f"{name}, top {k}" for name in results for k in TOP_K_VALUES),
    )
    for predictor in dict.fromkeys(name for name, _ in results["Authors, generated"]):
        print_row(
            predictor, *(result[predictor, k] for result in results.values() for k in TOP_K_VALUES)
        )


if __name__ == "__main__":
    main()
