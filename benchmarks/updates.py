"""Updates of an open graph and of a store, and retrieval with dense weights, beside igraph."""

import gzip
import json
import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path

import igraph
import numpy as np
import pandas as pd
from sklearn.feature_extraction.text import TfidfVectorizer

import hitspark
from benchmarks.graphs import generate_power_law_edges, write_edges
from benchmarks.harness import find_data_file, start_table, time_call
from hitspark.runners.launcher import Launcher

QUERY_COUNT = 400
BATCH_ROWS = 10_000
REPLAY_ROWS, REPLAY_SAMPLE_STEP = 100, 50
STORE_ARCS = 100_000_000
PASSAGE_WEIGHT, RETRIEVAL_RESTART, RETRIEVAL_TOP = 0.05, 0.5, 5  # as in HippoRAG 2


def add_ratio(add_row, name, seconds, peer_name, peer_seconds):
    add_row(name, 1e3 * seconds, peer_name, 1e3 * peer_seconds, seconds / peer_seconds)


def time_push(graph, source):
    return time_call(lambda: graph.pagerank(source=source, top=10, method="push"))[0]


def to_tuples(edges):
    return list(map(tuple, edges.tolist()))


def compare_small_updates(add_row, edges):
    """Time updates of ten edges and the pushes after them, interleaved with a static graph's."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(edges, columns=["src", "dst"])
    static, graph = (hitspark.load_graph(table, undirected=True) for _ in range(2))
    ids = static.ids
    sources = rng.choice(ids, QUERY_COUNT).tolist()
    rows = []
    for source in sources:
        batch = to_tuples(rng.choice(ids, (10, 2)))
        rows.append(
            [
                time_call(lambda batch=batch: graph.add_edges(batch))[0],
                time_push(graph, source),
                time_call(lambda batch=batch: graph.remove_edges(batch))[0],
                time_push(static, source),
            ]
        )
    print(f"(the first update took {rows[0][0]:.2f} s)", file=sys.stderr)
    addition, push, removal, static_push = np.median(rows, axis=0)
    add_ratio(add_row, "Add ten edges", addition, "one push", static_push)
    add_ratio(add_row, "Remove ten edges", removal, "one push", static_push)
    add_ratio(add_row, "A push after each update", push, "static graph", static_push)

    # Half of the changes are removals, and half additions.
    shuffled = rng.permutation(edges)
    removed, added, kept = np.split(shuffled, [len(edges) // 20, len(edges) // 10])
    graph, static = (
        hitspark.load_graph(
            pd.DataFrame(np.vstack([kept, extra]), columns=["src", "dst"]), undirected=True
        )
        for extra in (removed, added)
    )
    graph.remove_edges(removed)
    graph.add_edges(added)
    rows = [[time_push(graph, id), time_push(static, id)] for id in sources if id in static]
    push, static_push = np.median(rows, axis=0)
    add_ratio(add_row, "A push after a tenth changed", push, "static graph", static_push)


def compare_bulk_additions(add_row, edges):
    """Add a million shuffled edges. igraph gets dense ids, and all vertices beforehand."""
    edges = np.random.default_rng(0).permutation(edges)[:1_000_000]
    ids, dense_edges = np.unique(edges, return_inverse=True)
    arrays = list(dense_edges.reshape(-1, BATCH_ROWS, 2))
    for form, batches in {"arrays": arrays, "tuples": list(map(to_tuples, arrays))}.items():
        graph = hitspark.load_graph(to_tuples(arrays[0][:1]), undirected=True)
        peer = igraph.Graph(len(ids))
        seconds, peer_seconds = (
            time_call(partial(list, map(each.add_edges, batches)))[0] for each in (graph, peer)
        )
        assert graph.info().arcs[0] == 2 * peer.ecount()
        name = f"Add 1M edges as {form}, {1 / seconds:.1f}M a second"
        add_ratio(add_row, name, seconds, "igraph", peer_seconds)


def compare_replay(add_row, path):
    """Replay a log with a query after each batch. igraph's time is scaled up from every 50th."""
    log = pd.read_csv(path, sep=" ", header=None).sort_values(2, kind="stable")
    edges = pd.factorize(log[[0, 1]].to_numpy().ravel())[0].reshape(-1, 2)
    batches = [to_tuples(batch) for batch in np.split(edges, range(0, len(edges), REPLAY_ROWS))[1:]]
    graph = hitspark.load_graph(batches[0], repeats="sum")

    def replay():
        for batch in batches[1:]:
            graph.add_edges(batch)
            graph.pagerank(source=batch[-1][0], top=10, method="push")

    def run_peer_step(peer, batch):
        peer.add_edges(batch)
        ranks = peer.personalized_pagerank(reset_vertices=batch[-1][0])
        return np.argpartition(ranks, -10)[-10:]

    peer_steps = []
    for index in range(REPLAY_SAMPLE_STEP // 2, len(batches), REPLAY_SAMPLE_STEP):
        size = edges[: (index + 1) * REPLAY_ROWS].max() + 1
        peer = igraph.Graph(size, edges[: index * REPLAY_ROWS], directed=True)
        peer_steps.append(time_call(lambda p=peer, b=batches[index]: run_peer_step(p, b))[0])
    peer_seconds = statistics.mean(peer_steps) * len(batches)
    add_ratio(add_row, "Replay MathOverflow", time_call(replay)[0], "igraph", peer_seconds)


def compare_retrieval(add_row):
    """Rank passages from TF-IDF similarities and a question's entities, as HippoRAG 2 does."""
    passages, mentions, relations = (
        pd.read_csv(find_data_file(f"2wikimultihopqa-{name}.csv.gz"), dtype=str, na_filter=False)
        for name in ("passages", "mentions", "relations")
    )
    with gzip.open(find_data_file("2wikimultihopqa-questions.jsonl.gz"), "rt") as lines:
        questions = list(map(json.loads, lines))
    src = pd.concat(["p:" + mentions.passage, "e:" + relations.subject], ignore_index=True)
    dst = "e:" + pd.concat([mentions.entity, relations.object], ignore_index=True)
    edges = pd.DataFrame({"src": src, "dst": dst})[src != dst]
    graph = hitspark.load_graph(edges, undirected=True, repeats="once")
    ids = pd.Index(graph.ids)
    peer = igraph.Graph(len(ids), edges.apply(ids.get_indexer).to_numpy()).simplify()
    passages = passages[("p:" + passages.passage).isin(ids)]
    passage_ids = tuple("p:" + passages.passage)
    positions = ids.get_indexer(passage_ids)
    vectorizer = TfidfVectorizer()
    passage_vectors = vectorizer.fit_transform(passages.title + " " + passages.text)
    passage_counts = ("e:" + mentions.entity).value_counts()
    rows = []
    for question in questions:
        similarities = passage_vectors @ vectorizer.transform([question["question"]]).toarray()[0]
        weights = np.zeros(len(ids))
        weights[positions] = PASSAGE_WEIGHT * similarities / similarities.max()
        counts = passage_counts.reindex([f"e:{name}" for name in question["entities"]]).dropna()
        weights[ids.get_indexer(counts.index)] = 1 / counts

        def run_peer(weights=weights):
            ranks = peer.personalized_pagerank(damping=1 - RETRIEVAL_RESTART, reset=weights)
            ranks = np.array(ranks)
            return ranks, np.partition(ranks[positions], -RETRIEVAL_TOP)[-RETRIEVAL_TOP]

        seconds, frame = time_call(
            lambda weights=weights: graph.pagerank(
                personalization=weights,
                restart=RETRIEVAL_RESTART,
                among=passage_ids,
                top=RETRIEVAL_TOP,
                method="push",
            )
        )
        peer_seconds, (ranks, last_rank) = time_call(run_peer)
        precision = np.mean(ranks[ids.get_indexer(frame.target)] >= last_rank * (1 - 1e-9))
        supporting = {f"p:{passage}" for passage in question["passages"]}
        baseline = [passage_ids[index] for index in np.argsort(-similarities)[:RETRIEVAL_TOP]]
        recalls = [len(supporting & set(top)) / len(supporting) for top in (frame.target, baseline)]
        rows.append([seconds, peer_seconds, precision, *recalls])
    seconds, peer_seconds, precision, recall, baseline_recall = np.mean(rows[1:], axis=0)
    name = f"Top five, {precision:.3f} right; Recall@5 {recall:.3f}, TF-IDF {baseline_recall:.3f}"
    add_ratio(add_row, name, seconds, "igraph", peer_seconds)


def compare_store_deletion(add_row):
    """Remove 100 random vertices from a store, beside preparing it from Parquet."""
    with tempfile.TemporaryDirectory() as directory:
        tables = generate_power_law_edges(STORE_ARCS // 20, STORE_ARCS)
        file = write_edges(Path(directory, "edges.parquet"), tables)
        options = {"store": Path(directory, "store"), "spark": Launcher()}
        peer_seconds, store = time_call(lambda: hitspark.prepare(file, **options))
        ids = np.random.default_rng(0).choice(hitspark.load_graph(store).ids, 100).tolist()
        seconds, _ = time_call(lambda: hitspark.update_store(remove_vertices=ids, **options))
    add_ratio(add_row, "Remove 100 vertices from 100M arcs", seconds, "`prepare`", peer_seconds)


def main():
    parts = sys.argv[1:] or ["small", "bulk", "replay", "retrieval", "store"]
    add_row = start_table("Work", "ms", "Beside", "ms", "Ratio")
    if path := find_data_file("com-dblp.ungraph.txt.gz"):
        edges = pd.read_csv(path, sep="\t", comment="#", header=None).to_numpy()
        if "small" in parts:
            compare_small_updates(add_row, edges)
        if "bulk" in parts:
            compare_bulk_additions(add_row, edges)
        if "replay" in parts:
            compare_replay(add_row, find_data_file("sx-mathoverflow.txt.gz"))
        if "retrieval" in parts:
            compare_retrieval(add_row)
    if "store" in parts:
        compare_store_deletion(add_row)


if __name__ == "__main__":
    main()
