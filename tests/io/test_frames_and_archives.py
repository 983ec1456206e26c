"""Reading data frames, arrays, zip archives, workbooks and graph documents."""

import gzip
import io
import json
import uuid
import zipfile
from decimal import Decimal

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from hitspark import InputError, load_graph
from tests.io.test_values import CASES_DIRECTORY
from tests.support.stores import read_store_arcs

EDGE_PAIRS = [(1, 2), (2, 3), (3, 1), (3, 4)]
EDGE_FRAME = pd.DataFrame(EDGE_PAIRS, columns=["src", "dst"])


def read_arcs(edges, **options):
    graph = load_graph(edges, **options)
    return read_store_arcs(graph._store.location)


@pytest.mark.parametrize(
    "make_edges",
    [
        lambda: EDGE_PAIRS,
        lambda: iter(EDGE_PAIRS),
        lambda: list(zip(*EDGE_PAIRS, strict=True)),
        lambda: np.array(EDGE_PAIRS),
        lambda: np.array(EDGE_PAIRS, float).T,
        lambda: EDGE_FRAME.to_records(index=False),
        lambda: nx.DiGraph(EDGE_PAIRS).edges(),
        lambda: pl.DataFrame(EDGE_PAIRS, ["src", "dst"], orient="row"),
        lambda: pa.table(EDGE_FRAME).to_reader(),
        lambda: EDGE_FRAME.set_index("src"),
        lambda: EDGE_FRAME.value_counts(),
        lambda: EDGE_FRAME.assign(x=7).groupby(["src", "dst"]).x.agg(["count", "max"]),
        lambda: EDGE_FRAME.set_axis(["a", "b"], axis=1).rename_axis("row"),
        lambda: pd.concat({"monday": EDGE_FRAME.set_axis(["x", "y"], axis=1)}),
        lambda: EDGE_FRAME.groupby("src").dst.agg(list),
        lambda: EDGE_FRAME.map(lambda vertex_id: Decimal(f"{vertex_id}.00")),
        lambda: nx.to_pandas_adjacency(nx.DiGraph(EDGE_PAIRS)),
        lambda: nx.to_pandas_adjacency(nx.DiGraph(EDGE_PAIRS)).iloc[:, ::-1].rename(columns=str),
    ],
)
def test_in_memory_inputs_yield_same_arcs(make_edges):
    assert read_arcs(make_edges()) == dict.fromkeys(EDGE_PAIRS, 1)


def test_pandas_inputs_match_networkx_pagerank():
    totals = (
        pd.read_csv(CASES_DIRECTORY / "payments.csv")
        .groupby(["src", "dst"])
        .amount.agg(["count", "max"])
    )
    matrix = pd.read_csv(CASES_DIRECTORY / "adjacency_frame.csv", index_col=0)
    for frame, expected in ((totals, (1, 0.250071)), (matrix, ("c", 0.366736))):
        ((_, vertex, rank),) = load_graph(frame).pagerank(top=1).to_numpy()
        assert (vertex, round(rank, 6)) == expected


def test_small_arrays_are_read_as_edges_or_matrix():
    for rows in (np.array([[1, 2], [2, 3]]), pd.DataFrame([[1, 2], [2, 3]])):
        assert read_arcs(rows, format="edges") == {(1, 2): 1, (2, 3): 1}
    assert read_arcs([[1, 2], [2, 3]]) == {(1, 2): 1, (2, 3): 1}
    assert read_arcs([("a", "b", 2), ("b", "c", 3)], weight=3) == {("a", "b"): 2, ("b", "c"): 3}
    assert read_arcs(np.eye(3, k=1)) == {(0, 1): 1, (1, 2): 1}
    assert read_arcs(np.array([[0, 2], [0, 0]]), format="matrix") == {(0, 1): 2}


def test_polars_text_categorical_and_list_columns():
    frame = pl.DataFrame({"src": ["a", "b"], "dst": [["b", "c"], []], "weight": [[2, 3], []]})
    expected = {("a", "b"): 2, ("a", "c"): 3}
    assert (
        read_arcs(frame)
        == read_arcs(frame.with_columns(pl.col("src").cast(pl.Categorical)))
        == expected
    )
    assert load_graph(frame).pagerank(sources=pl.DataFrame({"id": ["a"]})).source[0] == "a"
    assert load_graph(frame).pagerank(sources=frame["src"][:1]).source[0] == "a"


def test_list_columns_in_text_files_are_exploded(tmp_path):
    frame = pd.DataFrame({"src": ["a", "b", "c"], "dst": [["b", "c, d", "it's"], [], ["a"]]})
    frame.to_csv(tmp_path / "a", index=False)
    frame.to_json(tmp_path / "b", orient="records", lines=True)
    expected = dict.fromkeys([("a", "b"), ("a", "c, d"), ("a", "it's"), ("c", "a")], 1)
    assert read_arcs(tmp_path / "a") == read_arcs(tmp_path / "b") == expected


def test_uuid_binary_decimal_and_boolean_ids():
    src_id, dst_id = uuid.UUID(int=1), uuid.UUID(int=2**127)
    graph = load_graph([(src_id, dst_id)])
    assert graph.hitting_to(target=dst_id).source.tolist() == [str(src_id)]
    assert read_arcs([("é".encode(), b"\xff\x00")]) == {("é", "ff00"): 1}
    with pytest.raises(InputError, match="not an exact integer"):
        load_graph([(Decimal("1.5"), Decimal("2.0"))])
    with pytest.raises(InputError, match="column 'to': an id must be an integer or text, not bool"):
        load_graph(pa.table({"from": [1], "to": [True]}))


def write_zip(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def make_workbook_bytes(**sheets):
    workbook = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    workbook.save(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        EDGE_FRAME.to_csv().encode("utf-16"),
        EDGE_FRAME.to_parquet(),
        make_workbook_bytes(
            a=[["Title"], ["to", "from"], *(pair[::-1] for pair in EDGE_PAIRS)], b=[]
        ),
    ],
    ids=["text", "parquet", "workbook"],
)
def test_table_is_read_directly_and_from_zip(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    archive = write_zip(
        tmp_path / "b", {"x/edges": content, "README": "?", "__MACOSX/._edges": "?"}
    )
    assert read_arcs(tmp_path / "a") == read_arcs(archive) == dict.fromkeys(EDGE_PAIRS, 1)


def test_workbook_provides_times_and_id_lists(tmp_path):
    days = pd.date_range("2026-01-01", periods=4).to_pydatetime()
    rows = [
        ["src", "dst", "day"],
        *([*pair, day] for pair, day in zip(EDGE_PAIRS, days, strict=True)),
    ]
    (tmp_path / "e.xlsx").write_bytes(make_workbook_bytes(notes=[["x"]], Edges=rows))
    assert set(read_arcs(tmp_path / "e.xlsx", time="day", since="2026-01-03")) == set(
        EDGE_PAIRS[2:]
    )
    (tmp_path / "s.xlsx").write_bytes(make_workbook_bytes(a=[["id"], [3]]))
    assert load_graph(EDGE_PAIRS).pagerank(sources=tmp_path / "s.xlsx").source[0] == 3


def test_invalid_archives_are_rejected(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="holds 'a', 'b'; unzip it"):
        load_graph(write_zip(tmp_path / "archive", {"a": "1,2", "b": "2,3"}))
    with pytest.raises(InputError, match="line of more than"):
        load_graph(write_zip(tmp_path / "archive", {"a": "1,2\n2," + "x" * 2**21}))
    (tmp_path / "archive").write_bytes(
        write_zip(tmp_path / "archive", {"a": "1,2"}).read_bytes()[:-30]
    )
    with pytest.raises(InputError, match="truncated or corrupt zip"):
        load_graph(tmp_path / "archive")
    (tmp_path / "workbook").write_bytes(make_workbook_bytes(a=EDGE_PAIRS, b=EDGE_PAIRS))
    with pytest.raises(InputError, match="choose one with sheet"):
        load_graph(tmp_path / "workbook")
    monkeypatch.setattr("hitspark.runners.machine.get_array_memory_budget", lambda: 100_000)
    (tmp_path / "graph").write_bytes(gzip.compress(b"graph [" + b" " * 10**6 + b"]"))
    for name in ("workbook", "graph"):
        with pytest.raises(InputError, match=r"decompresses to more than .* limit of 5,000 bytes"):
            load_graph(tmp_path / name)


@pytest.mark.parametrize("name", ["edges.csv", "format.npy"])
@pytest.mark.parametrize("codec", ["DEFLATED", "BZIP2", "LZMA", "ZSTANDARD"])
def test_corrupt_zip_entry_is_rejected(tmp_path, codec, name):
    path = tmp_path / "edges.zip"
    with zipfile.ZipFile(path, "w", getattr(zipfile, f"ZIP_{codec}")) as archive:
        archive.writestr(name, EDGE_FRAME.to_csv(index=False))
    if name == "edges.csv":
        assert read_arcs(path) == dict.fromkeys(EDGE_PAIRS, 1)
    content = bytearray(path.read_bytes())
    content[41:53] = b"\xff" * 12  # the start of the compressed data
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"corrupt zip|as a sparse matrix"):
        load_graph(path)


def write_json(graph, path):
    links = [
        {"source": src, "target": dst} | attributes
        for src, dst, attributes in graph.edges(data=True)
    ]
    document = {
        "directed": graph.is_directed(),
        "nodes": [{"id": node} for node in graph],
        "links": links,
    }
    path.write_text(json.dumps(document, indent=1))


@pytest.mark.parametrize("graph_class", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("ids", [[1, 2, 10, 7], ["Zoë", "a b", "c", "alone"]])
@pytest.mark.parametrize(
    "write_graph", [nx.write_graphml, nx.write_gexf, nx.write_gml, nx.write_pajek, write_json]
)
def test_graph_document_preserves_direction_and_weights(tmp_path, write_graph, ids, graph_class):
    graph = graph_class()
    graph.add_nodes_from(ids)
    graph.add_weighted_edges_from([(ids[0], ids[1], 0.5), (ids[1], ids[2], 3.0)])
    write_graph(graph, tmp_path / "graph")
    assert read_arcs(tmp_path / "graph") == {
        (src, dst): weight for src, dst, weight in graph.to_directed().edges(data="weight")
    }
    assert load_graph(tmp_path / "graph").info().vertices[0] == 4


def test_pajek_mixed_graph_without_vertex_names(tmp_path):
    (tmp_path / "g.net").write_text(
        "% a note\r\n*Vertices 3\r\n*Arcs\r\n1 2 2\r\n*Edges\r\n2 3 1\r\n"
    )
    assert read_arcs(tmp_path / "g.net") == {(1, 2): 2, (2, 3): 1, (3, 2): 1}


def test_football_gml_has_published_counts(data):
    info = load_graph(data / "football.gml").info()
    assert (info.vertices[0], info.arcs[0]) == (115, 2 * 613)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities_are_rejected(tmp_path, encoding):
    (tmp_path / "secret").write_text("a")
    for entity in ('"a"', f'SYSTEM "file://{tmp_path}/secret"'):
        text = (
            (CASES_DIRECTORY / "path.graphml")
            .read_text()
            .partition("?>")[2]
            .replace('"a"', '"&e;"')
        )
        (tmp_path / "graph").write_text(
            f"<!DOCTYPE graphml [<!ENTITY e {entity}>]>{text}", encoding
        )
        with pytest.raises(InputError, match="declares an XML entity"):
            load_graph(tmp_path / "graph")
