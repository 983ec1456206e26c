"""Self-describing formats, typed tables, in-memory objects and real data sets."""

import subprocess
import sys
import zlib
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import hitspark
from hitspark import InputError, load_graph
from hitspark.io import paths
from tests.support.stores import read_store_arcs

ARCS = {(1, 2): 0.5, (2, 3): 2.0}
TABLE = pa.table({"weight": [0.5, 2.0], "dst": pa.array([2, 3], pa.int32()), "src": [1, 2]})
SYMMETRIC_ARCS = {(1, 2): 0.5, (2, 1): 0.5, (2, 3): 2.0, (3, 2): 2.0}
MATRIX_MARKET_HEADER = "%%MatrixMarket matrix coordinate"


@pytest.fixture
def read_arcs(tmp_path):
    """A function that prepares a store and returns its arcs. Multiline text is file content."""

    def prepare_and_read(edges, **options):
        if isinstance(edges, str) and "\n" in edges:
            (tmp_path / "edges").write_text(edges)
            edges = tmp_path / "edges"
        return read_store_arcs(
            hitspark.prepare(edges, tmp_path / "store", overwrite=True, **options)
        )

    return prepare_and_read


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (f"{MATRIX_MARKET_HEADER} real general\n%c\n3 3 2\n1 2 .5\n2 3 2\n", ARCS),
        (f"{MATRIX_MARKET_HEADER} real symmetric\n3 3 2\n2 1 .5\n3 2 2\n", SYMMETRIC_ARCS),
        (f"{MATRIX_MARKET_HEADER} pattern general\n3 3 1\n1 2\n", {(1, 2): 1}),
        (f"{MATRIX_MARKET_HEADER} pattern general\n2 3 1\n1 1\n", {("src:1", "dst:1"): 1}),
        ("% sym posweighted\n% 2 3 3\n1 2 .5\n2 3 2\n", SYMMETRIC_ARCS),
        ("% asym unweighted\n1 2 1 1200000\n", {(1, 2): 1}),
        ("% bip unweighted\n1 1\n", {("src:1", "dst:1"): 1, ("dst:1", "src:1"): 1}),
        (
            "Source,Target,Type,Id,Weight\n1,2,Undirected,0,.5\n2,3,Directed,1,2\n",
            ARCS | {(2, 1): 0.5},
        ),
        ("source,target,type\n1,2,friend\n", {(1, 2): 1}),
    ],
)
def test_format_metadata_determines_graph_type(read_arcs, content, expected):
    assert read_arcs(content) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{MATRIX_MARKET_HEADER} pattern general\n3 3 2\n1 2\n", "declares 2 entries but holds 1"),
        (f"{MATRIX_MARKET_HEADER} complex general\n3 3 1\n1 2 1 1\n", "reads coordinate files"),
        (f"{MATRIX_MARKET_HEADER} pattern general\n1 2\n", "size line"),
        ("% asym signed\n1 2 -1\n", "negative"),
    ],
)
def test_input_inconsistent_with_metadata_is_rejected(read_arcs, content, message):
    with pytest.raises(InputError, match=message):
        read_arcs(content)


def test_parquet_and_orc(read_arcs, spark, tmp_path):
    pq.write_table(TABLE, tmp_path / "one.parquet", row_group_size=1)
    pa.orc.write_table(TABLE, tmp_path / "one.orc")
    frame = spark.createDataFrame(TABLE.append_column("day", [["mon", "tue"]]))
    frame.write.partitionBy("day").parquet(str(tmp_path / "days"))
    frame.write.orc(str(tmp_path / "orcs"))
    for name in ("one.parquet", "one.orc", "days", "orcs"):
        assert read_arcs(tmp_path / name) == ARCS
    assert read_arcs(tmp_path / "days", src="day") == {("mon", "2"): 0.5, ("tue", "3"): 2}


def test_catalog_table(read_arcs, spark):
    spark.createDataFrame(TABLE).write.saveAsTable("follows")
    assert read_arcs("table:follows") == ARCS
    for name in ("table:nothing", "table:follows; drop table follows"):
        with pytest.raises(InputError, match="no table"):
            read_arcs(name)
    assert spark.catalog.tableExists("follows")


def test_in_memory_tables_and_graphframes(read_arcs, spark):
    frame = spark.createDataFrame(TABLE)
    for edges in (TABLE, TABLE.to_pandas(), frame, SimpleNamespace(edges=frame)):
        assert read_arcs(edges) == ARCS


def test_special_characters_in_typed_column_names(read_arcs, spark, tmp_path):
    table = TABLE.rename_columns(["w `x`", "c d", "a.b"])
    pq.write_table(table, tmp_path / "odd.parquet")
    pa.orc.write_table(table, tmp_path / "odd.orc")
    frame = spark.createDataFrame(TABLE).toDF(*table.column_names)
    for edges in (frame, tmp_path / "odd.parquet", tmp_path / "odd.orc"):
        assert read_arcs(edges, src="a.b", dst="c d", weight="w `x`") == ARCS


def test_id_types_are_preserved(read_arcs):
    assert read_arcs(pd.DataFrame({"a": ["1"], "b": pd.Categorical(["2"])})) == {("1", "2"): 1}
    assert read_arcs(pd.DataFrame({"a": [1, "x"], "b": [2, 1]})) == {("1", "2"): 1, ("x", "1"): 1}
    assert read_arcs(pa.table({"a": np.uint64([2**63]), "b": [1]})) == {(str(2**63), "1"): 1}
    assert read_arcs(pd.DataFrame({"a": [1, None], "b": [2, 3]}), skip_bad_rows=True) == {(1, 2): 1}
    with pytest.raises(InputError, match="not an exact integer"):
        read_arcs(pd.DataFrame({"a": [2.0**53], "b": [1]}))
    with pytest.raises(InputError, match="integer or text, not bool"):
        read_arcs(pd.DataFrame({"a": [True], "b": [1]}))


def test_scipy_and_networkx_keep_isolated_vertices(read_arcs):
    matrix = scipy.sparse.coo_array(([0.25, 2, 0.25], ([1, 2, 1], [2, 3, 2])), shape=(5, 5))
    graph = nx.Graph([(1, 2, {"weight": 0.5}), (2, 3, {"weight": 2})])
    graph.add_nodes_from([0, 4])
    assert read_arcs(matrix) == read_arcs(scipy.sparse.csc_matrix(matrix)) == ARCS
    assert read_arcs(graph) == SYMMETRIC_ARCS
    assert read_arcs(nx.DiGraph([("a", "b")])) == {("a", "b"): 1}
    assert load_graph(matrix).info().vertices[0] == load_graph(graph).info().vertices[0] == 5
    with pytest.raises(InputError, match="convert_node_labels_to_integers"):
        read_arcs(nx.grid_2d_graph(2, 2))


@pytest.mark.both_runners
def test_splits_starting_inside_quotes_are_realigned(read_arcs, monkeypatch):
    monkeypatch.setattr(paths, "MAX_SPLIT_BYTES", 50)
    name = "a\n" + "1,2\n" * 40 + "z"
    rows = "".join(f'"{name}",{index}\n' for index in range(5))
    assert read_arcs("src,dst\n" + rows) == {(name, str(index)): 1 for index in range(5)}


@pytest.mark.both_runners
def test_late_non_integer_id_makes_all_ids_text(read_arcs, monkeypatch, caplog):
    monkeypatch.setattr(paths, "MAX_SPLIT_BYTES", 500)
    rows = [(str(index), str(index + 1)) for index in range(400)] + [("7", "007")]
    assert read_arcs("".join(f"{src} {dst}\n" for src, dst in rows), blocks=3) == dict.fromkeys(
        rows, 1
    )
    assert "read as text, since '007'" in caplog.text


def test_numeric_ids_read_as_text_log_warning(read_arcs, caplog):
    assert read_arcs("1.0,2.5\n2.5,2.0\n") == {("1.0", "2.5"): 1, ("2.5", "2.0"): 1}
    assert "read as text, since '2.5'" in caplog.text


def test_oversized_line_is_rejected_within_memory_and_cpu_limits(tmp_path):
    compressor = zlib.compressobj(wbits=31)
    first_block = compressor.compress(b"1,2\n" * 2**15 + b"x" * 2**24) + compressor.flush(
        zlib.Z_FULL_FLUSH
    )
    repeated_block = compressor.compress(b"x" * 2**24) + compressor.flush(zlib.Z_FULL_FLUSH)
    (tmp_path / "long_line.gz").write_bytes(first_block + repeated_block * 600)  # one line of 10 GB
    script = f"""
import resource
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from tests.support.stores import read_file_rows
read_file_rows({str(tmp_path / "long_line.gz")!r})
"""
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "line of more than 1,048,576 bytes" in process.stderr.splitlines()[-1]


# Published counts of vertices and of undirected edges, excluding self-loops.
@pytest.mark.parametrize(
    ("name", "vertex_count", "edge_count", "symmetric", "weighted"),
    [
        ("CA-CondMat.txt", 23133, 93439, True, False),
        ("as-caida20071105.txt", 26475, 53381, True, False),
        ("ca-GrQc.txt", 5242, 14484, True, False),
        ("facebook_combined.txt", 4039, 88234, False, False),
        ("wiki-Vote.txt", 7115, 100762, False, False),
        ("ego-twitter.csv.gz", 81306, 1342296, False, False),
        ("email-Eu-core.txt.gz", 1005, 16064, False, False),
        ("cora.cites", 2708, 5278, False, False),
        ("asoiaf-all-edges.csv", 796, 2823, True, True),
        ("karate.mtx", 34, 78, True, False),
        ("socfb-Caltech36.mtx", 769, 16656, True, False),
        ("out.moreno_lesmis_lesmis", 77, 254, True, True),
        ("example-directed.e", 10, 15, False, False),
    ],
)
def test_real_files_have_published_counts(
    data, tmp_path, name, vertex_count, edge_count, symmetric, weighted
):
    store = hitspark.prepare(data / name, tmp_path / "store")
    info, arcs = load_graph(store).info().iloc[0], pq.read_table(f"{store}/edges")
    low, high = np.sort([arcs["src"], arcs["dst"]], axis=0)
    assert (info.vertices, info.symmetric, info.weighted) == (vertex_count, symmetric, weighted)
    assert len(np.unique((low * vertex_count + high)[low < high])) == edge_count
    assert info.arcs == {"wiki-Vote.txt": 103689, "example-directed.e": 17}.get(name, info.arcs)
