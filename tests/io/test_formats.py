"""Graph formats other than edge tables, and normalization of float-formatted ids."""

import gzip
import random
import re

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

import hitspark
from hitspark import InputError, load_graph
from hitspark.ids import TEXT, normalize_float_ids
from hitspark.io import paths
from hitspark.io.text import splits
from hitspark.runners.launcher import Launcher
from tests.support.seeds import make_seed_params
from tests.support.stores import read_store_arcs
from tests.support.warning_codes import get_warnings


@pytest.fixture
def read_arcs(tmp_path):
    """A function that prepares `tmp_path / "store"` from `content` and returns its arcs.

    `content` is text, bytes, or a function that writes a file at the path it is given.
    """

    def prepare_and_read(content, name="edges", **options):
        path = tmp_path / name
        if callable(content):
            content(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        store = hitspark.prepare(
            path, tmp_path / "store", overwrite=True, spark=Launcher(), **options
        )
        return read_store_arcs(store)

    return prepare_and_read


def count_vertices(store):
    return load_graph(store).info().vertices[0]


def make_random_graph(seed, directed):
    rng = random.Random(seed)
    graph = nx.gnm_random_graph(rng.randrange(12, 40), 45, seed, directed)
    graph.add_node(len(graph))
    nx.set_edge_attributes(graph, {edge: rng.randrange(1, 9) for edge in graph.edges}, "weight")
    return graph


def format_weighted_metis(graph, newline):
    lines = [f"{len(graph)} {graph.size()} 011", "% a comment"]
    lines += [
        " ".join(["7", *(f"{v + 1} {attributes['weight']}" for v, attributes in graph[u].items())])
        for u in graph
    ]
    return newline.join(lines) + newline


def format_unweighted_metis(graph, newline):
    neighbor_lines = (" ".join(str(v + 1) for v in graph[u]) for u in graph)
    return newline.join(["% a comment", f"{len(graph)} {graph.size()}", *neighbor_lines, ""])


def format_dimacs(graph, newline):
    lines = (f"e {u + 1} {v + 1} {weight}" for u, v, weight in graph.edges(data="weight"))
    return newline.join(
        ["c a comment", "c", f"p edge {len(graph)} {graph.size()}", "n 1 5", *lines]
    )


# Format name -> (writer, is directed, is weighted, first vertex id, keeps isolated vertices).
WRITERS = {
    "adjacency": (
        lambda graph, newline: newline.join(nx.generate_adjlist(graph)),
        True,
        False,
        0,
        True,
    ),
    "keyed adjacency": (
        lambda graph, newline: newline.join(f"{u}: {list(graph[u])}" for u in graph),
        True,
        False,
        0,
        True,
    ),
    "attributes": (
        lambda graph, newline: newline.join(nx.generate_edgelist(graph)),
        True,
        True,
        0,
        False,
    ),
    "attributes, commas": (
        lambda graph, newline: newline.join(nx.generate_edgelist(graph, ",")),
        True,
        True,
        0,
        False,
    ),
    "labeled matrix": (
        lambda graph, newline: nx.to_pandas_adjacency(graph).to_csv(lineterminator=newline),
        True,
        True,
        0,
        True,
    ),
    "unlabeled matrix": (
        lambda graph, _: lambda path: np.savetxt(path, nx.to_numpy_array(graph)),
        True,
        True,
        0,
        True,
    ),
    "metis": (format_weighted_metis, False, True, 1, True),
    "plain metis": (format_unweighted_metis, False, False, 1, True),
    "dimacs": (format_dimacs, False, True, 1, True),
    "colons": (
        lambda graph, newline: newline.join(
            ["src::dst::weight", *nx.generate_edgelist(graph, "::", ["weight"])]
        ),
        True,
        True,
        0,
        False,
    ),
}


@pytest.mark.parametrize("seed", make_seed_params(2, total_count=4))
@pytest.mark.parametrize("format_name", WRITERS)
def test_random_graph_round_trips_without_options(
    read_arcs, tmp_path, monkeypatch, format_name, seed
):
    write, directed, weighted, first_id, keeps_isolated = WRITERS[format_name]
    graph = make_random_graph(seed, directed)
    if seed:  # tiny splits and chunks put boundaries at arbitrary offsets
        monkeypatch.setattr(paths, "MAX_SPLIT_BYTES", 17 * seed**2)
        monkeypatch.setattr(splits, "CHUNK_BYTES", 29 * seed)
    arcs = graph.to_directed().edges(data="weight")
    expected = {(u + first_id, v + first_id): weight if weighted else 1 for u, v, weight in arcs}
    assert read_arcs(write(graph, "\r\n" if seed % 2 else "\n")) == expected
    assert count_vertices(tmp_path / "store") == len(graph) - (
        0 if keeps_isolated else nx.number_of_isolates(graph)
    )


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1::2::5::978\n2::3::4::979\n", {"src": 1, "dst": 2, "weight": 3}, {(1, 2): 5, (2, 3): 4}),
        ('"a<>b"<>c\n', {"delimiter": "<>"}, {("a<>b", "c"): 1}),
        ("a -> b\nb -> c\n", {}, {("a", "b"): 1, ("b", "c"): 1}),
        ("std::map,b\nstd::set,c\n", {}, {("std::map", "b"): 1, ("std::set", "c"): 1}),
        ("fe80::1 fe80::2\n", {}, {("fe80::1", "fe80::2"): 1}),
        ("1\x012\n\\N\x013\n2\x013\n", {"skip_bad_rows": True}, {(1, 2): 1, (2, 3): 1}),
        (
            "1 2 {}\n2 3 {'a': {'weight': 9}, 'b': \"'weight': 8,\", 'weight': np.float64(0.5)}\n",
            {},
            {(1, 2): 1, (2, 3): 0.5},
        ),
        ("1 2 {'km': 4}\n", {"weight": "km"}, {(1, 2): 4}),
        ("1 2 {'weight': 4}\n", {"unweighted": True}, {(1, 2): 1}),
        ("(0, 0) (1, 0)\n(0, 0) (0, 1)\n", {}, {("(0, 0)", "(1, 0)"): 1, ("(0, 0)", "(0, 1)"): 1}),
        ("ann bob cy\nbob\n", {"format": "adjacency"}, {("ann", "bob"): 1, ("ann", "cy"): 1}),
        (
            "0 0 1\n1\n",
            {"format": "adjacency", "bipartite": True},
            {("src:0", "dst:0"): 1, ("src:0", "dst:1"): 1},
        ),
        ("sep=;\nTies\n;a;b;c;\na;0;0;2;\nb;0;0;0;\nc;0;0;0;\n", {}, {("a", "c"): 2}),
        ("id;a;b\na;;0,5\nb;2;0\n", {}, {("a", "b"): 0.5, ("b", "a"): 2}),
        ('"a" "b"\n"a" 0 1\n"b" 0 0\n', {}, {("a", "b"): 1}),
        (",x,y,z\na,0,3,0\n", {"format": "matrix", "bipartite": True}, {("src:a", "dst:y"): 3}),
        ("0 1 5\n1 0 2\n2 1 0\n", {"src": 1, "dst": 2}, {(0, 1): 1, (1, 0): 1, (2, 1): 1}),
        # Only a complete KONECT header marks the rows as an edge list.
        ("% symmetric matrix\n0 0 0 2\n0 0 0 0\n0 0 0 0\n2 0 0 0\n", {}, {(0, 3): 2, (3, 0): 2}),
        ("% asym unweighted\n0 0 0 2\n0 0 0 0\n0 0 0 0\n2 0 0 0\n", {}, {(0, 0): 1, (2, 0): 1}),
        ("p sp 2 1\na 1 2 40\n", {}, {(1, 2): 1}),
        ("p sp 2 1\na 1 2 40\n", {"weight": 4}, {(1, 2): 40}),
        (gzip.compress(b"3 2\n2\n1 3\n2\n"), {}, {(1, 2): 1, (2, 1): 1, (2, 3): 1, (3, 2): 1}),
        ("src,dst\n1,2.0\n2,1.000000e+00\n", {}, {(1, 2): 1, (2, 1): 1}),
        ("src,dst\nann,2.0\nbob,2\n", {}, {("ann", "2"): 1, ("bob", "2"): 1}),
        ("src,dst\n1.0,1.10\n2.0,1.0\n", {}, {("1.0", "1.10"): 1, ("2.0", "1.0"): 1}),
        ("007,7.0\n", {}, {("007", "7"): 1}),
    ],
)
def test_format_variants_yield_expected_arcs(read_arcs, content, options, expected):
    assert read_arcs(content, **options) == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("1 2 {'weight': __import__('os').getpid()}\n", {}, "weight is missing, NaN or not a"),
        ("1 2 {}\n" * 300 + "2 3 {'weight': 2}\n", {}, "only some later rows"),
        ("p edge 3 5\ne 1 2\n", {}, "declares 5 entries but holds 1"),
        ("p edge 99999999999 1\ne 1 2\n", {}, "declares 99,999,999,999 vertices"),
        ("3 2\n2\n1 3\n", {"format": "metis"}, "declares 4 entries but holds 3"),
        ("0 1 0\n1 0 1\n", {"format": "matrix"}, "2 rows and 3 columns"),
        (",a,b\na,0,-1\nb,1,0\n", {}, "line 2: the weight is negative"),
        (",a,b\na,0,n/a\nb,1,0\n", {}, "line 2: the weight is missing"),
        ("1 2\n", {"format": "dimacs"}, "lacks DIMACS's problem line"),
        ("src,dst\n1,\\N\n1,2\n", {}, "id is null"),
    ],
)
def test_malformed_input_is_rejected(read_arcs, content, options, message):
    with pytest.raises(InputError, match=message):
        read_arcs(content, **options)


@pytest.mark.parametrize(
    "content", ["a b c d\nb c\nc a b\nd a b c e\ne a\n", "1,2\n2,3\n4\n5\n6\n"]
)
def test_format_error_does_not_suggest_skip_bad_rows(read_arcs, content):
    with pytest.raises(InputError, match="format='adjacency'") as error:
        read_arcs(content)
    assert "skip_bad_rows" not in str(error.value)


def test_ambiguous_fixed_width_adjacency_list_is_rejected(read_arcs):
    content = "0 1 2 3\n1 0 2 4\n2 0 1 3\n3 0 2 4\n4 1 3 0\n"
    with pytest.raises(InputError, match="format='adjacency'"):
        read_arcs(content)
    assert len(read_arcs(content, src=1, dst=2)) == 5
    assert len(read_arcs(content, format="adjacency")) == 15


def test_edges_with_many_binary_columns_are_not_a_matrix(read_arcs):
    assert len(read_arcs("".join(f"{i} {i + 1} 1{' 0' * 30}\n" for i in range(300)))) == 300


def test_adjacency_format_accepts_long_lines(read_arcs):
    content = "0 1\n1 " + " ".join(map(str, range(200_000))) + "\n"
    with pytest.raises(InputError, match="or name its format"):
        read_arcs(content)
    assert len(read_arcs(content, format="adjacency")) == 200_001


def test_npz_is_read_without_unpickling(read_arcs, tmp_path):
    matrix = scipy.sparse.csr_matrix([[0, 2, 0], [0, 0, 0], [0, 0, 0]])
    assert read_arcs(lambda path: scipy.sparse.save_npz(path, matrix), "m.npz") == {(0, 1): 2}
    assert count_vertices(tmp_path / "store") == 3
    arrays = {"format": "csr", "shape": (2, 2), "indptr": [0, 1, 1], "indices": [0], "data": [1]}
    for overrides, message in (({"data": np.array([{}])}, "pickle"), ({"indices": [70]}, "ind")):
        with pytest.raises(InputError, match=f"as a sparse matrix .*{message}"):
            read_arcs(
                lambda path, overrides=overrides: np.savez(path, **arrays | overrides), "m.npz"
            )


def test_normalize_float_ids_changes_only_integer_valued_floats():
    rng = np.random.default_rng(0)
    values = (rng.uniform(-1, 1, 300) * 10.0 ** rng.integers(0, 16, 300)).astype(int).tolist()
    for template in ("{:.1f}", "{:.18e}", "{:.3f}"):
        actual = normalize_float_ids(pa.array(map(template.format, values), TEXT))
        assert actual.to_pylist() == list(map(str, values))
    unchanged_ids = [
        "007.0",
        "1.5",
        "1e5",
        "1.",
        ".0",
        "",
        "1.0.0",
        "9007199254740993.0",
        "1.25e+01",
        "a.0",
    ]
    assert normalize_float_ids(pa.array([*unchanged_ids, "1e+05"], TEXT)).to_pylist() == [
        *unchanged_ids,
        "100000",
    ]


def test_float_formatted_id_matches_integer_vertex():
    edges = pd.DataFrame({"user": [1, 2], "item": [7, 7]})
    assert set(hitspark.load_graph(edges).hitting_to(target="7.0").target) == {7}
    assert set(hitspark.load_graph(edges, bipartite=True).hitting_to(target="7.0").target) == {
        "item:7"
    }


def test_float_like_text_id_is_resolved_with_skip_unknown():
    graph = hitspark.load_graph(pd.DataFrame({"src": ["1.5"], "dst": ["2.0"]}))
    assert graph.hitting_to(target=["2.0", "x"], skip_unknown=True).target.tolist() == ["2.0"]


def test_ids_differing_only_in_whitespace_log_warning(read_arcs, caplog):
    read_arcs("src,dst\nAnn\u00a0Lee,b\nb,c\n")
    assert not get_warnings(caplog, "similar-ids")
    read_arcs('src,dst\nAnn\u00a0Lee,"b "\nb,Ann Lee\n', blocks=2)
    assert "'Ann Lee' and 'Ann\\xa0Lee' differ only" in caplog.text
    assert "and so do 1 more" in caplog.text


@pytest.mark.parametrize(("size", "declared_count"), [("5 5", "5"), ("2 7", "9"), ("2 2", None)])
def test_isolated_matrix_market_vertices_log_warning(tmp_path, caplog, size, declared_count):
    content = f"%%MatrixMarket matrix coordinate pattern general\n{size} 1\n1 2\n"
    (tmp_path / "a.mtx").write_text(content)
    assert load_graph(tmp_path / "a.mtx").info().vertices[0] == 2
    expected = [declared_count] if declared_count else []
    assert re.findall(r"declares (\d+) vertices", caplog.text) == expected
