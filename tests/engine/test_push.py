"""All-vertex push against dense references, the on-disk arc cache, and shuffle files."""

import logging
import os
import shutil
from collections import namedtuple
from dataclasses import replace
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hitspark
from benchmarks.harness import collect_run_metadata
from benchmarks.pruned_recall import compute_top_ten_recall
from hitspark import InputError, load_graph
from hitspark.engine.all_vertices.push import run
from hitspark.engine.broadcast import BroadcastOperator
from hitspark.engine.operator import Direction
from hitspark.filesystem.files import Location
from hitspark.filesystem.shuffle_files import ShuffleDirectory
from hitspark.runners.process import ProcessRunner
from hitspark.runners.progress import NullCounter
from hitspark.store.store import open_store
from tests.algorithms.test_link_prediction import compute_reference_scores, to_score_matrix
from tests.engine.test_pruned import compute_expected_times
from tests.support import reference
from tests.support.reference import (
    HUGE_IDS,
    UNDIRECTED,
    compute_all_times,
    make_random_graph,
    select_measure,
)

DIRECTED = make_random_graph(3, 150, density=0.025)
SYMMETRIC = make_random_graph(4, 150, symmetric=True, density=0.02)
GRAPHS = pytest.mark.parametrize("graph", [DIRECTED, SYMMETRIC], ids=["directed", "undirected"])


@pytest.fixture
def set_threshold(monkeypatch):
    def patch_threshold(value):
        monkeypatch.setattr(
            "hitspark.engine.all_vertices.push.run._calibrate_threshold",
            lambda _, job, *__: replace(job.push, threshold=value),
        )

    return patch_threshold


def compute_exact_neighbors(
    graph, measure="commute", exclude_linked=False, among=None, **truncation
):
    """Return the exact distance and rank of each vertex's eligible neighbors."""
    rows, max_time = compute_expected_times(
        graph, measure, truncation or {"horizon": 10}, among, exclude_linked
    )
    times = np.vstack(list(rows.values()))
    query, neighbor = np.nonzero(allowed := times < max_time - 1e-12)
    neighbor_lists = pd.DataFrame(
        {"query": query, "neighbor": neighbor, "distance": times[allowed]}
    )
    return neighbor_lists.assign(rank=neighbor_lists.groupby("query").distance.rank(method="first"))


@GRAPHS
@pytest.mark.parametrize("measure", ["from", "to", "commute"])
@pytest.mark.parametrize("threshold", [1e-14, 0.003, 0.1])
def test_bounds_hold_and_converge_as_threshold_decreases(
    stored, set_threshold, graph, measure, threshold
):
    set_threshold(threshold)
    times = select_measure(compute_all_times(graph.transition, 6), measure)
    for top in (2, 150):
        actual = load_graph(stored(graph)).neighbors(
            all=True, method="push", measure=measure, horizon=6, top=top
        )
        expected = times[actual["query"], actual.neighbor]
        assert (actual.lower <= expected).all()
        assert (expected <= actual.upper).all()
    if threshold < 1e-9:
        assert len(actual) == pytest.approx(
            np.count_nonzero(times < times.max() - 1e-13) - 150, abs=3
        )
        np.testing.assert_allclose(actual.distance, expected, rtol=1e-6)


@GRAPHS
@pytest.mark.parametrize("measure", ["from", "to", "commute"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"discount": 0.7},
        {"horizon": 2},
        {"exclude_linked": True},
        {"among": list(range(0, 150, 4))},
    ],
    ids=lambda options: "".join(options),
)
def test_push_recalls_top_ten_and_reports_recall(stored, graph, measure, options):
    with collect_run_metadata() as metadata:
        actual = load_graph(stored(graph)).neighbors(
            all=True, method="push", measure=measure, **options
        )
    expected = compute_exact_neighbors(graph, measure, **options)
    assert (recall := compute_top_ten_recall(actual, expected)) > 0.97
    assert metadata["pushing"]["found"] == pytest.approx(recall, abs=0.015)
    merged = actual.merge(expected, on=["query", "neighbor"])
    assert len(merged) == len(actual)
    assert merged.distance_y.between(merged.lower, merged.upper).all()


def test_recall_check_detects_coarse_threshold(stored, monkeypatch, caplog):
    monkeypatch.setattr("hitspark.engine.all_vertices.push.run._round_threshold", lambda _: 0.05)
    monkeypatch.setattr("hitspark.engine.all_vertices.push.run._MAX_HALVINGS", 0)
    loaded_graph = load_graph(stored(SYMMETRIC))
    with collect_run_metadata() as metadata:
        actual = loaded_graph.neighbors(all=True, method="push")
    recall = compute_top_ten_recall(actual, compute_exact_neighbors(SYMMETRIC))
    assert metadata["pushing"]["found"] == pytest.approx(recall, abs=0.05)
    assert recall < 0.9
    assert "the others score too low" in caplog.text


@pytest.mark.parametrize("graph", [UNDIRECTED, HUGE_IDS, SYMMETRIC], ids=lambda graph: graph.name)
def test_result_is_invariant_to_blocks_cores_ranges_and_spilling(stored, monkeypatch, graph):
    expected = load_graph(stored(graph, 1)).neighbors(all=True, method="push")
    monkeypatch.setattr("hitspark.engine.all_vertices.push.run._ENTRIES_PER_RANGE", 500)
    monkeypatch.setattr("hitspark.engine.all_vertices.push.columns._INITIAL_CAPACITY", 4)
    monkeypatch.setattr("hitspark.runners.process._count_bytes", lambda _: 1 << 40)
    monkeypatch.setattr(
        "hitspark.runners.launcher.ProcessRunner", lambda root: ProcessRunner(root, 5)
    )
    assert load_graph(stored(graph, 4)).neighbors(all=True, method="push").equals(expected)


@pytest.mark.parametrize("measure", ["to", "commute"])
def test_large_star_is_tractable_and_ties_rank_by_id(measure):
    star = pd.DataFrame({"src": 0, "dst": np.arange(1, 30_001)})
    actual = load_graph(star, undirected=True).neighbors(
        all=True, method="push", measure=measure, top=3
    )
    neighbor_lists = actual.groupby("query").neighbor.agg(list)
    assert (neighbor_lists[0], len(neighbor_lists)) == ([1, 2, 3], 30_001)
    assert sorted(neighbor_lists[20_000]) == [0, 1, 2]


@GRAPHS
@pytest.mark.parametrize("measure", ["pagerank", "commute", "from", "to"])
@pytest.mark.long
def test_predict_links_uses_push_unless_keep_is_set(
    stored, monkeypatch, set_threshold, graph, measure
):
    monkeypatch.setattr(
        "hitspark.algorithms.link_prediction.base.PrunableMeasure.max_exact_seconds", -1
    )
    loaded_graph = load_graph(stored(graph))
    for options, metadata_key in (
        ({}, "pushing"),
        ({"keep": 9}, "pruning"),
        ({"plan": "partitioned"}, "pruning"),
    ):
        with collect_run_metadata() as metadata:
            loaded_graph.predict_links(all=True, measure=measure, horizon=None, top=1, **options)
        assert {"pushing", "pruning"} & set(metadata) == {metadata_key}
    set_threshold(1e-13)
    actual = to_score_matrix(
        loaded_graph.predict_links(all=True, measure=measure, top=150), graph.ids
    )
    np.testing.assert_allclose(
        actual, np.nan_to_num(compute_reference_scores(graph, measure)), rtol=3e-4, atol=1e-9
    )


@GRAPHS
def test_all_vertex_pagerank_slightly_underestimates(stored, graph):
    loaded_graph = load_graph(stored(graph))
    actual, expected = (
        loaded_graph.pagerank(all=True, method="push"),
        loaded_graph.pagerank(all=True),
    )
    merged = actual.merge(expected, on=["source", "target"])
    assert len(merged) > 0.98 * len(expected)
    assert (merged.pagerank_x / merged.pagerank_y).between(0.9, 1.001).all()


@pytest.mark.parametrize(
    ("name", "options"),
    [("neighbors", {}), ("pagerank", {"restart": 0.5})],
    ids=["neighbors", "pagerank"],
)
def test_push_falls_back_to_exact_when_faster(stored, monkeypatch, caplog, name, options):
    caplog.set_level(logging.INFO, "hitspark")
    run_query = partial(getattr(load_graph(stored(DIRECTED)), name), all=True, **options)
    assert not run_query(method="push").equals(run_query())
    assert "the results are exact" not in caplog.text
    monkeypatch.setattr("hitspark.engine.all_vertices.push.run._MIN_ENTRY_BUDGET", 0)
    monkeypatch.setattr("hitspark.engine.all_vertices.push.run._SECONDS_PER_ENTRY", 1)
    assert run_query(method="push").equals(run_query())
    assert "the results are exact" in caplog.text


def test_task_ranks_bounded_number_of_entries(stored, monkeypatch):
    sizes, original = [], run.select_range_top_k

    def record_entry_count(parts, *arguments):
        sizes.append(sum(len(part.forward_entries) + len(part.reverse_entries) for part in parts))
        return original(parts, *arguments)

    monkeypatch.setattr(run, "select_range_top_k", record_entry_count)
    monkeypatch.setattr(run, "_ENTRIES_PER_RANGE", 2000)
    load_graph(stored(DIRECTED)).neighbors(all=True, method="push")
    assert max(sizes) < 2 * 2000 < sum(sizes) / 4


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("neighbors", {"query": 1}, "runs only on all vertices"),
        ("neighbors", {"all": True, "keep": 5}, "keep does not apply"),
        ("neighbors", {"all": True, "plan": "partitioned"}, "use method='pruned'"),
        ("hitting_to", {"target": 1, "plan": "partitioned"}, "leave the method out"),
        ("hitting_to", {"target": 1, "rtol": 2}, "rtol must be"),
        ("pagerank", {"source": 1, "top": 0}, "top must be"),
        ("pagerank", {}, "needs a source"),
        ("pagerank", {"source": 1, "restart": 1e-6}, "too many steps"),
    ],
)
def test_push_rejects_invalid_options(stored, name, options, message):
    with pytest.raises(InputError, match=message):
        getattr(load_graph(stored(SYMMETRIC)), name)(method="push", **options)


def test_insufficient_disk_space_fails_early(stored, monkeypatch):
    loaded_graph = load_graph(stored(SYMMETRIC))
    monkeypatch.setattr("hitspark.engine.all_vertices.push.run._LARGE_GRAPH_ARCS", 0)
    monkeypatch.setattr("shutil.disk_usage", lambda _: namedtuple("Usage", "free")(100))
    for options in ({"method": "push"}, {"method": "pruned", "plan": "partitioned"}):
        with pytest.raises(InputError, match="free; free some space"):
            loaded_graph.neighbors(all=True, **options)


def run_local_queries(store):
    graph = load_graph(store)
    actual = (
        graph.pagerank(source=3, method="push"),
        graph.neighbors(query=3, method="hybrid"),
        graph.expand(seed=3, method="local"),
    )
    return [frame.to_csv() for frame in actual]


@pytest.mark.parametrize("max_verified_bytes", [0, 1 << 30], ids=["large", "small"])
def test_arc_cache_is_reused_and_rebuilt_when_corrupted(tmp_path, monkeypatch, max_verified_bytes):
    monkeypatch.setattr(
        "hitspark.filesystem.array_files._MAX_ALWAYS_VERIFIED_BYTES", max_verified_bytes
    )
    expected = run_local_queries(store := hitspark.prepare(DIRECTED.to_table(), tmp_path, blocks=3))
    files = sorted(Path(store).glob("derived/arcs-*/[!.]*"))
    assert [file.name for file in files] == [
        "alias-0-3",
        "background-0.15",
        "rows-in-0-3",
        "rows-out-0-3",
    ]
    with monkeypatch.context() as patch:
        patch.setattr("hitspark.filesystem.array_files._write_arrays", None)
        assert run_local_queries(store) == expected
    contents = [file.read_bytes() for file in files]
    for corrupt in (
        lambda content: content[:9],
        lambda content: content[:20] + b"\xff" * 8 + content[28:],
        lambda _: contents[2],
    ):
        for file, content in zip(files, contents, strict=True):
            status = file.stat()
            file.with_suffix(".new").write_bytes(corrupt(content))
            file.with_suffix(".new").replace(file)
            os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
        assert run_local_queries(store) == expected
        assert [file.read_bytes() for file in files] == contents
    shutil.rmtree(derived := tmp_path / "derived")
    derived.write_text("not a directory")
    assert run_local_queries(store) == expected


@pytest.mark.parametrize("id_type", [int, str])
def test_spilled_and_memory_mapped_graph_gives_same_results(tmp_path, monkeypatch, id_type):
    edges = (
        nx.to_pandas_edgelist(nx.gnm_random_graph(300, 2000, 1, True))
        .astype(id_type)
        .assign(weight=lambda table: table.index % 5)
    )
    in_memory_store = hitspark.prepare(edges, tmp_path / "usual", blocks=3)
    expected = load_graph(in_memory_store).hitting_to(target=3), run_local_queries(in_memory_store)
    monkeypatch.setattr("hitspark.runners.process._count_bytes", lambda _: 1 << 40)
    monkeypatch.setattr("hitspark.store.store._LARGE_STORE_ARCS", 0)
    monkeypatch.setattr("hitspark.engine.broadcast._MIN_ARCS_FOR_THREADS", 0)
    spilled_store = hitspark.prepare(edges, tmp_path / "large", blocks=3)
    assert (
        Path(spilled_store, "manifest.json").read_text()
        == Path(in_memory_store, "manifest.json").read_text()
    )
    assert load_graph(spilled_store).hitting_to(target=3).equals(expected[0])
    assert run_local_queries(spilled_store) == expected[1]
    assert len(list(Path(spilled_store).glob("derived/*/routes-in-*"))) == 3


def test_shuffle_routes_messages_and_rejects_modified_file(tmp_path):
    shuffle = ShuffleDirectory(Location.from_path(tmp_path))
    shuffle_files = (
        shuffle.write_messages([(3, "a"), (1, np.arange(99)), (3, "b")])
        + shuffle.write_messages([])
        + shuffle.write_messages([(3, "c")])
    )
    assert [list(shuffle.read_messages(shuffle_files, partition)) for partition in (0, 2, 3)] == [
        [],
        [],
        ["a", "b", "c"],
    ]
    assert list(next(shuffle.read_messages(shuffle_files, 1))) == list(range(99))
    (file := tmp_path / shuffle_files[1].name).write_bytes(file.read_bytes()[:-1] + b"x")
    with pytest.raises(OSError, match="was changed"):
        list(shuffle.read_messages(shuffle_files, 3))


def test_tiny_restart_falls_back_to_exact_on_small_graph():
    graph = hitspark.load_graph(
        pd.DataFrame({"a": [1, 2, 3, 3], "b": [2, 3, 1, 4]}), undirected=True
    )
    actual = graph.predict_links(all=True, measure="pagerank", restart=0.00005)
    degrees = {1: 2, 2: 2, 4: 1}  # the stationary distribution is degree / 8
    assert actual.score.tolist() == pytest.approx(
        [degrees[vertex] / 8 for vertex in actual.neighbor], rel=1e-3
    )
    assert len(actual) == 4


@pytest.mark.parametrize("graph", reference.EDGE_CASE_GRAPHS, ids=lambda graph: graph.name)
@pytest.mark.parametrize("direction", Direction)
def test_sparse_column_product_matches_dense_reference(stored, graph, direction):
    operator = BroadcastOperator(open_store(Location.from_path(stored(graph))), NullCounter())
    operator.should_skip_zeros, column = True, np.zeros((24, 1))
    column[[1, 6, 23], 0] = 0.5, 2, 3
    matrix = graph.transition.T if direction is Direction.FORWARD else graph.transition
    assert operator.multiply_dense(column.copy(), direction) == pytest.approx(matrix @ column)
