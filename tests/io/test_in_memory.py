"""Matrices, NetworkX graphs and GraphFrames keep the semantics of their own libraries."""

import pickle
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import hitspark
from hitspark import InputError, load_graph
from hitspark.io.text import splits
from tests.support.stores import read_store_arcs

INTERACTIONS = np.array([[0, 1, 1, 0, 0], [1, 1, 0, 1, 0], [0, 1, 1, 0, 1], [1, 0, 1, 1, 0]])
SYMMETRIC = np.array([[0, 2, 0], [2, 0, 4], [0, 4, 0.0]])


def read_arcs(edges, **options):
    graph = load_graph(edges, **options)
    return read_store_arcs(graph._store.location)


def get_entries(matrix):
    return {index: value for index, value in np.ndenumerate(matrix) if value}


def compute_pageranks(edges, **options):
    frame = load_graph(edges, **options).pagerank(rtol=1e-10)
    return dict(zip(frame.target, frame.pagerank, strict=True))


@pytest.mark.parametrize(
    "input_kind", ["sparse", "stored zeros", "dense", "npz", "text", "adjacency"]
)
def test_declared_vertices_do_not_exclude_candidate_pairs(tmp_path, input_kind):
    options = {"bipartite": True, "undirected": True}
    matrix = np.pad(INTERACTIONS, [(0, 1), (0, 0)])  # the last row is isolated
    edges = path = tmp_path / "matrix.npz"
    match input_kind:
        case "sparse":
            edges = scipy.sparse.csr_array(matrix)
        case "stored zeros":
            edges = scipy.sparse.csr_array(matrix + 1)
            edges.data -= 1
        case "dense":
            edges = matrix
        case "npz":
            scipy.sparse.save_npz(path, scipy.sparse.csr_array(matrix))
        case "text":
            np.savetxt(path, matrix)
        case "adjacency":
            path.write_text("0 1 2\n1 0 1 3\n2 1 2 4\n3 0 2 3\n4\n")
    file_format = {"dense": "matrix", "text": "matrix", "adjacency": "adjacency"}.get(input_kind)
    graph = load_graph(edges, format=file_format, **options)
    edge_list_graph = load_graph(np.argwhere(matrix), **options)
    queries = [f"src:{row}" for row in range(4)]
    actual = graph.predict_links(queries=queries, measure="rp3beta")
    expected = edge_list_graph.predict_links(queries=queries, measure="rp3beta")
    pd.testing.assert_frame_equal(actual, expected)
    assert actual.neighbor[:3].tolist() == ["dst:4", "dst:0", "dst:3"]
    assert graph.info().vertices[0] == 10
    assert graph._store.zero_weight_store is None


def test_chunked_text_matrix_has_no_zero_weight_store(tmp_path, monkeypatch):
    monkeypatch.setattr(splits, "CHUNK_BYTES", 32)
    np.savetxt(tmp_path / "matrix", np.eye(6, k=1), "%d")
    assert load_graph(tmp_path / "matrix")._store.zero_weight_store is None


def test_duplicate_entries_are_summed_without_mutating_input():
    matrix = scipy.sparse.csr_array(([1, 1, 1, 0], [1, 1, 0, 1], [0, 2, 4]), shape=(2, 2))
    assert read_arcs(matrix) == read_arcs(matrix.tocoo()) == {(0, 1): 2, (1, 0): 1}
    assert matrix.data.tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (SYMMETRIC, SYMMETRIC),
        (SYMMETRIC + np.eye(3), SYMMETRIC + np.eye(3)),
        (SYMMETRIC + 1e-7 * np.tril(SYMMETRIC), SYMMETRIC),
        (np.tril(SYMMETRIC), SYMMETRIC),
        (SYMMETRIC + np.tril(SYMMETRIC), 3 * SYMMETRIC),
    ],
)
def test_symmetric_matrix_counts_each_undirected_edge_once(tmp_path, matrix, expected):
    np.savetxt(tmp_path / "matrix", matrix)
    for edges in (matrix, pd.DataFrame(matrix).iloc[:, [1, 2, 0]], tmp_path / "matrix"):
        actual = read_arcs(edges, undirected=True, format="matrix")
        assert actual == pytest.approx(get_entries(expected))
    actual = read_arcs(scipy.sparse.csr_array(matrix), undirected=True)
    assert actual == pytest.approx(get_entries(expected))


def test_masked_entries_are_missing():
    assert read_arcs(np.ma.masked_equal([[9, 2], [3, 9]], 9), format="matrix") == {
        (0, 1): 2,
        (1, 0): 3,
    }
    with pytest.raises(InputError, match="the id is null"):
        load_graph(np.ma.masked_equal([[1, 2], [2, 9], [3, 1]], 9))


@pytest.mark.parametrize("size", [2, 3, 4])
def test_square_count_array_requires_format(size):
    counts = np.arange(1, size * size + 1).reshape(size, size)
    for edges in (counts, pd.DataFrame(counts)):
        with pytest.raises(InputError, match="format='matrix' or format='edges'"):
            load_graph(edges)
        assert read_arcs(edges, format="matrix") == get_entries(counts)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_transition_matrix_is_detected(tmp_path, size):
    matrix = np.random.default_rng(0).dirichlet(np.ones(size), size)
    np.savetxt(tmp_path / "matrix", matrix)
    for edges in (matrix, matrix.tolist(), pd.DataFrame(matrix), tmp_path / "matrix"):
        assert read_arcs(edges) == get_entries(matrix)


def test_third_numeric_column_requires_option():
    rows = [(0, 1, 9), (0, 2, 1), (1, 0, 1), (2, 0, 1)]
    for edges in (rows, np.array(rows)):
        with pytest.raises(InputError, match="give weight=3"):
            load_graph(edges)
        assert read_arcs(edges, weight=3)[0, 1] == 9
        assert read_arcs(edges, src=1, dst=2)[0, 1] == 1


@pytest.mark.parametrize("options", [{}, {"weight": None}])
@pytest.mark.parametrize(
    "graph",
    [
        nx.karate_club_graph(),
        nx.MultiDiGraph([(0, 1), (0, 1), (0, 2), (2, 0)]),
        nx.MultiGraph([(0, 1, {"weight": 5}), (0, 1), (0, 2)]),
        nx.grid_2d_graph(2, 3),
        nx.DiGraph([(1, "1"), ("1", "a"), ("a", 2.5), (2.5, frozenset([1])), (1, "a")]),
    ],
    ids=["weighted", "parallel", "weighted parallel", "tuples", "mixed"],
)
def test_pagerank_matches_networkx(graph, options):
    expected = nx.pagerank(graph, tol=1e-12, max_iter=999, **options)
    assert compute_pageranks(graph, **options) == pytest.approx(expected)


def test_tuple_nodes_round_trip_through_queries():
    first, second, third, last = nodes = [(0, index) for index in range(4)]
    original = load_graph(nx.path_graph(nodes, nx.DiGraph))
    graph = pickle.loads(pickle.dumps(original))
    assert graph.hitting_to(target=last).source.tolist() == [third, second, first]
    assert graph.hitting_to(targets=[last], among=[second]).source.tolist() == [second]
    assert graph.pagerank(source=last, method="push").source.tolist() == [last]
    assert graph.pagerank(sources={last: 1.0}, as_set=True).target.tolist() == [last]
    assert graph.pagerank(source_sets={"(0, 0)": [last]}).source.tolist() == ["(0, 0)"]
    assert graph.explain(query=first, seed=last).path.tolist() == [nodes]
    assert graph.walks(source=first, walks=1).vertices.tolist() == [nodes]
    assert set(graph.label(labels={last: 7, first: 8}).label) <= {7, 8}
    for pairs in ([(first, third)], pd.DataFrame({"source": [first], "target": [third]})):
        scores = graph.score_pairs(pairs=pairs, measures=["jaccard"])
        assert (scores.source[0], scores.target[0]) == (first, third)


def test_networkx_graph_as_pairs_yields_only_its_edges():
    scores = load_graph(nx.path_graph(3)).score_pairs(
        pairs=nx.DiGraph([(0, 2)]), measures="jaccard"
    )
    assert scores.to_numpy().tolist() == [[0, 2, 1]]


def test_unused_columns_may_have_any_type(tmp_path):
    table = pa.table(
        {
            "a": ["x", "y"],
            "b": ["y", "z"],
            "blob": [b"\xff\x00", b"\xfe"],
            "invalid": pa.array([b"\xff", b"\xfe"]).view(pa.string()),
            "end": pa.array([2**62, 2**61], pa.timestamp("us")),
            "day": pa.array([2**30, 2**29], pa.date32()),
            "zone": pa.array([1, 2], pa.timestamp("ns", "Mars/Olympus")),
            "tags": pa.array([[("k", 1)], []], pa.map_(pa.string(), pa.int8())),
        }
    )
    pq.write_table(table, tmp_path / "edges.parquet")
    columns = {"a": ["x", "y"], "b": ["y", "z"], "shape": [object(), object()]}
    for edges in (table, tmp_path / "edges.parquet", pd.DataFrame(columns), pl.DataFrame(columns)):
        assert read_arcs(edges) == {("x", "y"): 1, ("y", "z"): 1}


def test_graphframe_keeps_isolated_vertices_and_ignores_unused_columns(spark, tmp_path):
    point = "X'0101000000000000000000F03F0000000000000040'"
    edges = spark.sql(
        "SELECT src, dst, X'FF00' AS blob, array(X'FF') AS blobs,"
        f" ST_GeomFromWKB({point}) AS shape, parse_json('[1]') AS extra, INTERVAL 1 MONTH AS period"
        " FROM VALUES (1, 2), (2, 3) AS rows(src, dst)"
    )
    graphframe = SimpleNamespace(edges=edges, vertices=spark.range(1, 5))
    store = hitspark.prepare(graphframe, tmp_path / "store", spark=spark)
    for graph in (load_graph(graphframe), load_graph(store)):
        assert read_store_arcs(graph._store.location) == {(1, 2): 1, (2, 3): 1}
        assert graph.info().vertices[0] == 4
