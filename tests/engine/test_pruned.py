"""Pruned rows against dense references: exact without pruning, and within bounds with it."""

import json
import logging
import re

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

import hitspark
from benchmarks.graphs import read_adjacency
from hitspark import InputError, load_graph
from hitspark.algorithms import link_prediction
from hitspark.engine import cost_model
from hitspark.engine.all_vertices.pruned import join, rows, sizing, transpose
from hitspark.engine.all_vertices.pruned.top_k import TopRows
from hitspark.filesystem.files import Location
from hitspark.kernels.csr import Csr
from hitspark.kernels.pruned_rows import PrunedRows, pack_entries, unpack_columns, unpack_values
from hitspark.runners import machine
from hitspark.runners.launcher import Launcher
from hitspark.runners.process import ProcessRunner
from hitspark.store.blocks import Block
from hitspark.store.store import open_store
from tests.algorithms.test_link_prediction import SPARSE, compute_reference_scores, to_score_matrix
from tests.algorithms.test_neighbors import (
    MEASURES,
    get_max_distance,
    group_rows_by_query,
    iter_expected_distances,
)
from tests.support.reference import (
    EDGE_CASE_GRAPHS,
    HUGE_IDS,
    TEXT_IDS,
    ReferenceGraph,
    compute_all_times,
    make_random_graph,
    select_measure,
    to_named_rows,
)

PRUNED = {"all": True, "method": "pruned"}


@pytest.mark.parametrize("seed", range(12))
def test_aggregation_keeps_largest_entries_of_product(stored, seed):
    rng, size, keep = np.random.default_rng(seed), 3000, [1, 3, 40, 500][seed % 4]
    block = Block(
        open_store(
            Location.from_path(stored(ReferenceGraph("wide", list(range(size)), np.eye(size))))
        )
    )
    table = scipy.sparse.random_array((50, size), density=0.3 ** (1 + seed % 3), rng=rng).tocsr()
    table.data = np.ceil(table.data * 4) if seed % 2 else table.data.astype(np.float32)  # many ties
    arcs = scipy.sparse.random_array((size, 50), density=0.04, rng=rng).tocsr()
    arcs.data, indptr = np.ceil(arcs.data * 2), table.indptr.astype(np.int64)
    pruned_rows = PrunedRows(
        indptr[:-1], indptr[1:], pack_entries(table.indices, table.data), np.zeros(50)
    )
    joined = rows.JoinedRows(
        Csr(arcs.indptr.astype(np.int64), arcs.indices, arcs.data), pruned_rows
    )
    actual = rows.Pruner(keep, 0, thread_count=3).aggregate_rows(block, joined, 0.5).rows
    product = (arcs[:200] @ table.astype(float) / 2).toarray().astype(np.float32)
    for row, sums in enumerate(product):
        order = np.argsort(-sums, kind="stable")[: np.count_nonzero(sums)]
        entries = np.sort(actual.entries[actual.starts[row] : actual.ends[row]])[::-1]
        assert unpack_columns(entries).tolist() == order[:keep].tolist()
        assert unpack_values(entries).tolist() == sums[order[:keep]].tolist()
        assert actual.loss[row] == sums[order[keep:]].max(initial=0)


def compute_expected_times(graph, measure, truncation, among=None, exclude_linked=False):
    excluded = (graph.adjacency > 0) * exclude_linked | ~np.isin(graph.ids, among or graph.ids)
    times = select_measure(compute_all_times(graph.transition, **truncation), measure)
    max_time = truncation.get("horizon") or 1 / (1 - truncation["discount"])
    distances = dict(iter_expected_distances(graph.ids, times, range(len(times)), excluded))
    return distances, get_max_distance(measure, max_time)


def assert_bounds_hold(actual, graph, expected):
    assert actual
    for query, query_rows in actual.items():
        for row in query_rows:
            assert row["lower"] <= expected[query][graph.ids.index(row["neighbor"])] <= row["upper"]
            assert row["lower"] <= row["distance"] <= row["upper"]


@MEASURES
@pytest.mark.parametrize("graph", EDGE_CASE_GRAPHS, ids=lambda graph: graph.name)
@pytest.mark.parametrize("truncation", [{"horizon": 2}, {"horizon": 7}, {"discount": 0.6}], ids=str)
@pytest.mark.parametrize(
    ("use_among", "exclude_linked"), [(False, False), (False, True), (True, True)]
)
def test_unpruned_rows_match_dense_reference(
    stored, caplog, graph, measure, truncation, use_among, exclude_linked
):
    caplog.set_level(logging.INFO, "hitspark")
    among = graph.ids[::2] if use_among else None
    expected, max_time = compute_expected_times(graph, measure, truncation, among, exclude_linked)
    options = {"measure": measure, "among": among, "exclude_linked": exclude_linked, "top": 4}
    actual = group_rows_by_query(
        load_graph(stored(graph)).neighbors(**PRUNED, **options, **truncation)
    )
    for query, exact_distances in expected.items():
        query_rows, top_distances = (
            actual.get(query, []),
            np.sort(exact_distances[~np.isnan(exact_distances)])[:4],
        )
        times = [row["distance"] for row in query_rows] + [max_time] * (
            len(top_distances) - len(query_rows)
        )
        assert times == pytest.approx(top_distances, abs=1e-5)
        assert all(row["upper"] - row["lower"] < 1e-3 for row in query_rows)
    if actual:
        assert_bounds_hold(actual, graph, expected)
    assert "found 100.0% of the true neighbors" in caplog.text


@pytest.mark.parametrize("seed", range(36))
def test_bounds_hold_for_small_keep(stored, seed):
    graph = make_random_graph(
        seed % 9, 150, weighted=seed % 2 == 0, symmetric=seed % 9 > 5, density=0.04
    )
    measure, keep = ["commute", "from", "to"][seed % 3], [2, 3, 8, 20][seed // 9]
    truncation = {"discount": 0.7} if seed % 4 == 1 else {"horizon": 3 + seed % 11}
    among, exclude_linked = graph.ids[::3] if seed % 5 < 2 else None, seed % 7 < 3
    options = {"measure": measure, "among": among, "exclude_linked": exclude_linked, "keep": keep}
    actual = group_rows_by_query(
        load_graph(stored(graph)).neighbors(**PRUNED, **options, **truncation)
    )
    assert_bounds_hold(
        actual, graph, compute_expected_times(graph, measure, truncation, among, exclude_linked)[0]
    )
    assert (
        max(row["upper"] - row["lower"] for query_rows in actual.values() for row in query_rows)
        > 1e-3
    )


def make_tied_graph():
    """Return cliques, a star and a grid, in which most pruning cutoffs fall on ties."""
    parts = nx.ring_of_cliques(4, 7), nx.star_graph(30), nx.grid_2d_graph(5, 5)
    graph = nx.disjoint_union_all(parts)
    return ReferenceGraph("ties", list(graph), nx.to_numpy_array(graph), is_weighted=False)


@pytest.mark.parametrize(
    ("graph", "name", "options"),
    [
        (make_tied_graph(), "neighbors", PRUNED | {"horizon": 4, "exclude_linked": True}),
        (HUGE_IDS, "neighbors", PRUNED | {"horizon": 3, "among": HUGE_IDS.ids[1:]}),
        (TEXT_IDS, "pagerank", {"all": True, "restart": 0.8}),
        (TEXT_IDS, "predict_links", {"all": True, "measure": "jaccard"}),
    ],
)
def test_result_is_invariant_to_plan_and_block_count(stored, graph, name, options):
    options = options | {"keep": 5, "top": 3}
    expected = getattr(load_graph(stored(graph, 1)), name)(**options)
    for plan, blocks in [("broadcast", 7), ("partitioned", 2), ("partitioned", 7)]:
        actual = getattr(load_graph(stored(graph, blocks)), name)(plan=plan, **options)
        pd.testing.assert_frame_equal(actual, expected, check_exact=True)


@MEASURES
@pytest.mark.long
def test_rows_serialized_for_cluster_give_same_result(stored, monkeypatch, measure):
    graph = load_graph(stored(make_random_graph(1, 150, density=0.04), 7))
    options = PRUNED | {"measure": measure, "keep": 6, "horizon": 40}  # long enough to checkpoint
    expected = graph.neighbors(**options)
    monkeypatch.setattr(ProcessRunner, "is_local", False)
    for module in (join, transpose):
        monkeypatch.setattr(module, "MAX_MESSAGE_ENTRIES", 20)
    monkeypatch.setattr(transpose, "_RANGE_BITS", 3)
    pd.testing.assert_frame_equal(graph.neighbors(plan="partitioned", **options), expected)


def test_ties_at_cutoff_prefer_smallest_id(stored):
    actual = load_graph(nx.star_graph(50)).neighbors(**PRUNED, measure="from", keep=4, top=3)
    neighbors = [row.neighbor for row in to_named_rows(actual) if row.query in (0, 50)]
    assert neighbors == [1, 2, 3, 0, 1, 2]


def test_horizon_of_one_yields_no_neighbors(stored):
    for measure in ("commute", "from", "to"):
        assert load_graph(stored(HUGE_IDS)).neighbors(**PRUNED, measure=measure, horizon=1).empty


@MEASURES
@pytest.mark.long
def test_bounds_hold_for_hub_with_million_arcs(measure):
    leaves, size = np.arange(1, 1_000_001), 1_000_000
    graph = load_graph(pa.table({"src": 0 * leaves, "dst": leaves}), undirected=True)
    actual = graph.neighbors(**PRUNED, measure=measure, horizon=4, top=2, keep=4)
    to_leaf = 4 - 3 / size - (1 - 1 / size) / size  # from the hub, at step 1 or step 3
    first, last = actual.iloc[0], actual.iloc[-2]
    assert (len(actual), first.neighbor, last["query"], last.neighbor) == (2 * size + 2, 1, size, 0)
    hub_distance, leaf_distance = {"from": (to_leaf, 1), "to": (1, to_leaf)}.get(
        measure, (1 + to_leaf,) * 2
    )
    assert first.lower <= hub_distance <= first.upper
    assert last.lower <= leaf_distance <= last.upper
    assert [first.distance, last.distance] == pytest.approx([hub_distance, leaf_distance], abs=1e-5)


@pytest.mark.parametrize("graph", EDGE_CASE_GRAPHS, ids=lambda graph: graph.name)
@pytest.mark.parametrize("keep", [None, 24])
def test_all_vertex_pagerank_matches_linear_solve(stored, graph, keep):
    ranks = np.linalg.inv(np.eye(24) - 0.7 * graph.transition)
    ranks /= ranks.sum(axis=1, keepdims=True)
    actual = load_graph(stored(graph)).pagerank(all=True, top=5, restart=0.3, keep=keep)
    for source, query_rows in actual.groupby("source"):
        row = ranks[graph.ids.index(source)]
        assert query_rows.pagerank.tolist() == pytest.approx(
            np.sort(row[row > 1e-15])[::-1][:5], abs=1e-6
        )
        assert query_rows.pagerank.tolist() == pytest.approx(
            row[list(map(graph.ids.index, query_rows.target))], abs=1e-6
        )
    assert actual.source.nunique() == 24


@pytest.mark.parametrize(
    "measure", sorted({*link_prediction.PRUNABLE_MEASURES} - {"learned", "trending"})
)
@pytest.mark.parametrize("graph", [SPARSE, HUGE_IDS], ids=["undirected", "directed"])
def test_unpruned_rows_match_reference_link_scores(stored, caplog, graph, measure):
    caplog.set_level(logging.INFO, "hitspark")
    frame = load_graph(stored(graph)).predict_links(all=True, measure=measure, top=99, keep=99)
    actual = to_score_matrix(frame, graph.ids)
    expected = np.nan_to_num(compute_reference_scores(graph, measure))
    if link_prediction.MEASURES[measure].needs_common_neighbors:  # NetworkX skips linked pairs
        actual[graph.adjacency.T > 0] = 0
    tolerance = {"pagerank": 1e-6, "katz": 1e-17}.get(measure, 1e-11)
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=tolerance)
    assert "found 100.0%" in caplog.text


@pytest.fixture(scope="module")
def bipartite_store(tmp_path_factory):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"User": rng.integers(40, size=200), "item": rng.integers(25, size=200)})
    table["weight"] = rng.uniform(1, 3, 200)
    options = {"bipartite": True, "undirected": True, "blocks": 3, "spark": Launcher()}
    return hitspark.prepare(table, tmp_path_factory.mktemp("shop"), **options)


@pytest.mark.parametrize("measure", ["rp3beta", "from@4", "to", "commute", "pagerank", "katz"])
@pytest.mark.parametrize("side", [None, "user", "item"])
def test_side_results_match_individual_queries(bipartite_store, measure, side):
    graph, ids = load_graph(bipartite_store), read_adjacency(bipartite_store)[0]
    queries = [name for name in ids if name.lower().startswith(side or "")]
    expected = graph.predict_links(queries=queries, measure=measure, top=3)
    for keep, plan in ((None, "auto"), (65, "auto"), (65, "partitioned")):
        actual = graph.predict_links(
            all=True, side=side, measure=measure, top=3, keep=keep, plan=plan
        )
        pd.testing.assert_frame_equal(actual[["query", "rank"]], expected[["query", "rank"]])
        assert actual.score.tolist() == pytest.approx(expected.score.tolist(), rel=1e-4)
        assert (actual.neighbor == expected.neighbor).mean() > 0.97


@MEASURES
@pytest.mark.parametrize("name", ["ca-GrQc.txt", "email-Eu-core.txt.gz"])
@pytest.mark.long
def test_default_keep_recalls_top_ten_on_real_graphs(data, measure, name):
    graph = load_graph(data / name)
    exact_distances = graph.neighbors(all=True, measure=measure, top=60)
    actual = graph.neighbors(**PRUNED, measure=measure)
    tenth_distance = exact_distances[exact_distances["rank"] <= 10].groupby("query").distance.max()
    exact_top_ten = exact_distances[
        exact_distances.distance <= exact_distances["query"].map(tenth_distance) + 1e-9
    ][["query", "neighbor"]]
    assert len(actual.merge(exact_top_ten)) >= 0.99 * (exact_distances["rank"] <= 10).sum()


@MEASURES
def test_recall_check_reports_measured_recall(command, stored, tmp_path, measure):
    graph, output_path = make_random_graph(2, 150, density=0.1), tmp_path / "near"
    flags = "--all", "--method=pruned", "--keep=12", f"--measure={measure}", "--out", output_path
    exit_code, _, stderr = command("neighbors", stored(graph), *flags)
    expected, max_time = compute_expected_times(graph, measure, {"horizon": 10})
    tenth_distance = {
        query: np.sort(exact_distances)[9] for query, exact_distances in expected.items()
    }
    actual = pd.read_parquet(output_path)
    hits = sum(
        expected[query][neighbor] <= tenth_distance[query] + 1e-9
        for query, neighbor in zip(actual["query"], actual.neighbor, strict=True)
    )
    recall = hits / sum(
        min(np.sum(exact_distances < max_time - 1e-12), 10) for exact_distances in expected.values()
    )
    assert (exit_code, recall < 0.95) == (0, True)
    check_pattern = r"in an exact check of \d+ vertices; a larger --keep finds more"
    assert re.search(
        re.escape(f"found {recall:.1%} of the true neighbors, ") + check_pattern, stderr
    )
    record = json.loads((tmp_path / "near.run.json").read_text())["pruning"]
    assert record == {"keep": 12, "checked": 150, "found": round(recall, 4)}


def test_default_keep_increases_when_recall_is_low(stored, caplog, monkeypatch):
    caplog.set_level(logging.INFO, "hitspark")
    monkeypatch.setattr(
        sizing.RowBudget, "from_store", lambda *_: sizing.RowBudget(None, 16, 10, 0.99)
    )
    load_graph(stored(make_random_graph(2, 150, density=0.1))).neighbors(**PRUNED)
    first, *_, last = (message for message in caplog.messages if "exact check" in message)
    assert re.fullmatch("keeping each vertex's closest 16 .* trying again with more", first)
    assert float(last.split("found ")[1].partition("%")[0]) >= 99


def test_oversized_keep_error_reports_maximum(command, stored, monkeypatch):
    store = stored(make_random_graph(2, 150, density=0.1))
    monkeypatch.setattr(machine, "get_machine_memory", lambda: 600_000)
    arguments = "neighbors", store, "--all", "--method=pruned", "--plan=broadcast"
    exit_code, _, stderr = command(*arguments, "--keep=100", "--master=local[2]")
    max_keep = int(stderr.split("the largest that does is ")[1].partition(";")[0])
    assert (exit_code, "--keep 100 does not fit in memory" in stderr) == (2, True)
    assert [command(*arguments, f"--keep={keep}")[0] for keep in (max_keep, max_keep + 1)] == [0, 2]
    assert f"keep only its closest {max_keep}," in command(*arguments)[2]


def test_oversized_blocks_are_split(stored, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    store = stored(make_random_graph(2, 150, density=0.02), 1)
    options = PRUNED | {"keep": 20, "horizon": 3}
    expected = load_graph(store).neighbors(**options)
    monkeypatch.setattr(machine, "get_machine_memory", lambda: 320_000)
    monkeypatch.setattr(sizing, "_MIN_ARCS_PER_BLOCK", 100)
    actual = load_graph(store).neighbors(plan="partitioned", **options)
    pd.testing.assert_frame_equal(actual, expected, check_exact=True)
    assert "plan: partitioned (as requested), 4 blocks" in caplog.text


def test_rows_too_large_for_one_process_start_spark(command, stored, monkeypatch):
    def fail_to_start_session(*_, **__):
        raise hitspark.HitsparkError("not in this test")

    monkeypatch.setattr(machine, "get_machine_memory", lambda: 600_000)
    monkeypatch.setattr("hitspark.cli.launch.start_context", fail_to_start_session)
    stderr = command(
        "neighbors", stored(make_random_graph(2, 150, density=0.1)), "--all", "--method=pruned"
    )[2]
    assert "starting Spark, since the pruned rows are too large for one process" in stderr
    assert "error: not in this test" in stderr


def test_long_exact_run_logs_estimate_and_suggests_faster_method(command, stored, monkeypatch):
    store = stored(SPARSE)
    assert "note" not in command("neighbors", store, "--all")[2]
    monkeypatch.setattr(cost_model, "_RANKING_SECONDS_PER_VERTEX", 4)
    stderr = command("neighbors", store, "--all")[2]
    assert re.search(r"take roughly \d+ \w+ on \d+ cores?; --method push", stderr)
    stderr = command("predict-links", store, "--all", "--measure=hops")[2]
    assert "hops scores every vertex for each of 45 queries, which takes roughly" in stderr
    assert "exact check" in command("predict-links", store, "--all", "--measure=katz")[2]


def test_released_measures_stay_exact_within_time_budget(command, stored, monkeypatch):
    monkeypatch.setattr(cost_model, "_RANKING_SECONDS_PER_VERTEX", 100 / 45**2)  # 100 s in all
    for measure, is_pruned in (("from", False), ("jaccard", False), ("rp3beta", True)):
        stderr = command("predict-links", stored(SPARSE), "--all", "--measure", measure)[2]
        assert ("exact check" in stderr) == is_pruned


@pytest.mark.parametrize(
    ("command_line", "message"),
    [
        ("neighbors --query item:1 --method pruned", "runs only on all vertices; add --all"),
        ("neighbors --all --keep 9", "--keep does not apply to --method exact"),
        ("neighbors --all --method pruned --keep 0", "--keep must be an integer"),
        ("neighbors --all --method pruned --slack 0.1", "--slack does not apply"),
        ("neighbors --all --method pruned --discount 0.999", "at most 1,000 steps"),
        ("pagerank --all --source item:1", "leave out --source"),
        ("pagerank --keep 9", "--keep applies only with --all"),
        ("predict-links --all --side shop", "--side must be 'User' or 'item', not 'shop'"),
        ("predict-links --query item:1 --side item", "--side applies only with --all"),
        ("predict-links --all --measure hops --keep 9", "--keep does not apply to --measure hops"),
        ("predict-links --all --beta 2", "--beta must be a number from 0 to 1"),
    ],
)
def test_commands_reject_invalid_options(command, bipartite_store, command_line, message):
    subcommand, *flags = command_line.split()
    exit_code, _, stderr = command(subcommand, bipartite_store, *flags)
    assert (exit_code, message in stderr) == (2, True), stderr


def test_side_requires_bipartite_graph(stored):
    with pytest.raises(InputError, match="read the edges with bipartite=True"):
        load_graph(stored(SPARSE)).predict_links(all=True, side="user")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("neighbors", {"method": "pruned"}),
        ("pagerank", {"keep": 64}),
        ("predict_links", {"keep": 64, "measure": "pagerank"}),
    ],
    ids=str,
)
def test_recall_check_accepts_tied_vertices(caplog, name, options):
    caplog.set_level(logging.INFO, "hitspark")
    getattr(load_graph(nx.star_graph(3000)), name)(all=True, **options)
    assert re.findall(r"found ([\d.]+)% of the true", caplog.text) == ["100.0"]


def test_padding_excludes_unused_entries_between_rows():
    entries = np.array([5, 2**63, 6, 7, 2**63], np.uint64)
    top_rows = TopRows(PrunedRows(np.array([0, 2, 4]), np.array([1, 4, 4]), entries, np.zeros(3)))
    assert top_rows.to_padded(np.array([2, 0, 1]), 3).tolist() == [[0, 0, 0], [5, 0, 0], [6, 7, 0]]
