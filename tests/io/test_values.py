"""Column inference from values, row semantics, and the correctness of hints."""

import random
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from hitspark import InputError, load_graph
from tests.support.processes import ROOT
from tests.support.stores import read_file_rows, read_store_arcs
from tests.support.warning_codes import get_warnings

CASES_DIRECTORY = ROOT / "tests/cases"


def make_triples(row_count, entity_count, relation_count, format_id="e{}".format):
    rng = random.Random(row_count)
    return [
        (
            format_id(rng.randrange(entity_count)),
            f"r{rng.randrange(relation_count)}",
            format_id(rng.randrange(entity_count)),
        )
        for _ in range(row_count)
    ]


def write_rows(path, rows, separator="\t"):
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    return path


@pytest.mark.parametrize(
    ("name", "vertex_count"),
    [
        *((name, 5) for name in ("pathway.sif", "subject_object.tsv")),
        *((name, 5) for name in ("kgx_edges.tsv", "edge_index.csv", "road_net.tntp")),
        *((name, 5) for name in ("lists.csv", "lists.parquet", "node_link.json", "edges.feather")),
        *((f"{relation}_ids.parquet", 5) for relation in ("uuid", "binary", "decimal")),
        ("multi.sif", 6),
    ],
)
def test_sample_file_has_six_arcs(name, vertex_count):
    info = load_graph(CASES_DIRECTORY / name).info()
    assert (info.vertices[0], info.arcs[0]) == (vertex_count, 6)


@pytest.mark.parametrize(
    "rows",
    [
        make_triples(3000, 135, 46),
        sorted(make_triples(3000, 135, 46)),
        make_triples(3000, 15_000, 237),
        make_triples(3000, 40_000, 11, "{:08}".format),
    ],
    ids=["dense", "sorted", "sparse", "numbered"],
)
@pytest.mark.parametrize(
    "layout", ["plain", "with header", "numbered", "type first", "frame", "parquet"]
)
def test_triples_without_recognized_header_require_column_options(tmp_path, rows, layout):
    table = {
        "with header": [("thing", "verb", "other"), *rows],
        "numbered": [(f"row-{index}", *row) for index, row in enumerate(rows)],
        "type first": [(relation, subject, target) for subject, relation, target in rows],
    }.get(layout, rows)
    edges = write_rows(tmp_path / "edges", table)
    if layout in ("frame", "parquet"):
        (frame := pd.DataFrame(rows, columns=list("xyz"))).to_parquet(edges)
        edges = frame if layout == "frame" else edges
    with pytest.raises(InputError, match="choose with src and dst"):
        load_graph(edges)
    src, dst = {"numbered": (2, 4), "type first": (2, 3)}.get(layout, (1, 3))
    graph = load_graph(edges, src=src, dst=dst, header=True if layout == "with header" else None)
    assert set(read_store_arcs(graph._store.location)) == {
        (subject, target) for subject, _, target in rows
    }


@pytest.mark.parametrize(
    ("rows", "is_ambiguous"),
    [
        ([(user // 2, 100 + user * 7 % 30, 1 + user % 5) for user in range(1, 300)], False),
        ([(index // 9, index, 1 + index % 5, 880_000_000 + index) for index in range(600)], False),
        ([(f"a{index}", f"a{index + 1}", index * index) for index in range(3)], False),
        ([(index, index + 1, f"c{index % 2}") for index in range(3)], False),
        ([(1, "a", 5), (1, "b", 3), (2, "a", 4), (3, "b", 2), (4, "a", 1), (6, "b", 1)], True),
        ([(index // 150, index, 1 + index % 5, 880_000_000 + index) for index in range(600)], True),
        ([(f"u{index % 40}", f"genre{index % 7}", index % 9) for index in range(200)], True),
        ([(f"u{index // 3}", f"i{index % 90}", f"note {index}") for index in range(200)], True),
        (
            [
                (f"a{index}", f"a{index + 1}", f"c{index % 5}", f"c{index % 7}")
                for index in range(50)
            ],
            True,
        ),
        ([(0, 1, 2), (1, 2, 3), (2, 3, 1)], True),
    ],
)
def test_first_two_columns_are_endpoints_only_if_others_are_attributes(
    tmp_path, rows, is_ambiguous
):
    path = write_rows(tmp_path / "edges", rows)
    if is_ambiguous:
        with pytest.raises(InputError, match="choose with src and dst"):
            read_file_rows(path)
    assert read_file_rows(path, **({"src": 1, "dst": 2} if is_ambiguous else {})) == [
        row[:2] if isinstance(row[1], int) else (str(row[0]), row[1]) for row in rows
    ]


def test_directory_files_use_columns_of_first_file(tmp_path):
    for name, rows in (("a", [("p", "q", "r0"), ("q", "p", "r1")]), ("b", [("x", "y", "r0")])):
        pd.DataFrame(rows, columns=list("xyz")).to_parquet(tmp_path / name)
    assert read_file_rows(tmp_path)[-1] == ("x", "y")


def test_unresolvable_input_error_lists_candidates():
    with pytest.raises(InputError, match=r"'SUID' and 'name', .*; choose with src and dst"):
        load_graph(CASES_DIRECTORY / "cytoscape_edges.csv")
    with pytest.raises(InputError, match=r"is GDF.*Gephi"):
        load_graph(CASES_DIRECTORY / "friends.gdf")


def test_ambiguous_label_columns_require_options(caplog):
    ring = load_graph(CASES_DIRECTORY / "ring.csv", undirected=True)
    wide_labels = CASES_DIRECTORY / "labels_wide.csv"
    with pytest.raises(InputError, match="choose with id_column and label_column"):
        ring.label(labels=wide_labels)
    assert set(ring.label(labels=wide_labels, id_column=1, label_column=4).label) <= {
        "show",
        "firm",
    }
    swapped = pd.DataFrame({"kind": ["x", "x", "y"], "who": [0, 1, 3]})
    assert sorted(ring.label(labels=swapped).vertex) == [2, 4]
    with pytest.raises(InputError, match="and label_column"):
        ring.label(
            labels=pd.DataFrame({"id": [0, 1, 3], "a": [7, 8, 9], "b": [*"xxy"], "c": [*"xyy"]})
        )
    assert not get_warnings(caplog, "similar-ids")
    ring.label(labels=CASES_DIRECTORY / "labels_case.csv")
    assert "'North' and 'north' differ only by case" in caplog.text


def test_zero_rated_and_disliked_items_are_not_recommended(caplog):
    options = {"bipartite": True, "undirected": True}
    actual = load_graph(
        CASES_DIRECTORY / "zero_rating.csv", weight="Book-Rating", **options
    ).predict_links(query=1)
    assert set(actual.neighbor) == {"ISBN:0000000133", "ISBN:0000000144"}
    assert "1 row has no weight above 0" in caplog.text
    graph = load_graph(CASES_DIRECTORY / "dislike.csv", dislikes=True, **options)
    assert graph.predict_links(query="u1", measure="rp3beta").neighbor.tolist() == ["item:c"]


@pytest.mark.parametrize("variant", ["file", "no header", "flags", "signs"])
def test_test_pairs_labeled_zero_are_negatives(tmp_path, variant):
    pairs = pd.read_csv(CASES_DIRECTORY / "lp_test.csv")
    test_pairs = {
        "file": CASES_DIRECTORY / "lp_test.csv",
        "no header": write_rows(tmp_path / "test", pairs.to_numpy()),
        "flags": pairs.assign(label=pairs.label > 0),
        "signs": pairs.assign(label=2 * pairs.label - 1),
    }[variant]
    graph = load_graph(CASES_DIRECTORY / "lp_train.txt", undirected=True)
    actual = graph.evaluate_links(test=test_pairs, measures="common-neighbors", top=1)
    assert actual.iloc[0, 1] == 1


@pytest.mark.parametrize("vector", [[0, 0, 1.0, 1.0, 0], [0.2] * 5, [True, False, True]])
def test_weight_vector_is_rejected_as_id_list(vector):
    with pytest.raises(InputError, match=r"dict\(enumerate\(weights\)\)"):
        load_graph(CASES_DIRECTORY / "ring.csv").pagerank(sources=np.array(vector), as_set=True)
    weights = dict(enumerate(np.array(vector)))
    assert len(load_graph(CASES_DIRECTORY / "ring.csv").pagerank(sources=weights, as_set=True)) == 5


@pytest.mark.parametrize(
    ("name", "warning"),
    [("excel_ids.csv", "a spreadsheet has rounded it"), ("accents.csv", "by their Unicode form")],
)
def test_likely_corrupted_ids_log_warning(caplog, name, warning):
    load_graph(CASES_DIRECTORY / name)
    assert warning in caplog.text


def test_number_with_thousands_and_decimal_separators_is_parsed():
    assert read_file_rows(CASES_DIRECTORY / "thousands.csv")[0] == ("a", "b", 1200.5)


CYCLE_ARCS = {(1, 2): 1, (2, 3): 1, (3, 1): 1}
TEXT_ID_ARCS = {("a", "b"): 1, ("b", "c"): 1}
# (file content, expected hint, arguments that complete the hinted flag, expected arcs).
# None as the expected arcs means the nonzero entries of the file read as a matrix.
HINT_CASES = [
    ("src,dst,amount\n1,2,5\n", "add --weight amount", "", {(1, 2): 5}),
    ("src,dst,2024\n1,2,5\n", "add --weight 3", "", {(1, 2): 5}),
    ("1 2 0.5\n", "add --weight 3", "", {(1, 2): 0.5}),
    ("1 2 5\n", "--weight", "3", {(1, 2): 5}),
    ("p sp 2 1\na 1 2 7\n", "add --weight 4", "", {(1, 2): 7}),
    ("3 3\n1 2\n2 3\n3 1\n", "add --header", "", CYCLE_ARCS),
    ("person,friend\na,b\nb,c\n", "add --header", "", TEXT_ID_ARCS),
    ("x,y\n1,2\n", "add --no-header", "", {("x", "y"): 1, ("1", "2"): 1}),
    ("src,dst,weight\n1,2,1\n1,3,-1\n", "add --dislikes", "", {(1, 2): 1}),
    ("src,dst,weight\n1,2,1\n1,3,-1\n", "--unweighted", "", {(1, 2): 1, (1, 3): 1}),
    ("1,2\n2,3\n7\n3,1\n", "add --skip-bad-rows", "", CYCLE_ARCS),
    (
        "a b c d\nb c\nc\nd\n",
        "add --format adjacency",
        "",
        TEXT_ID_ARCS | {("a", "c"): 1, ("a", "d"): 1},
    ),
    (
        "1 2 3\n2 3 1\n3 1 2\n",
        "--format adjacency",
        "",
        CYCLE_ARCS | {pair[::-1]: 1 for pair in CYCLE_ARCS},
    ),
    ("1 2 0\n0 1 3\n4 0 1\n", "--format matrix", "", None),
    ("0 1 2 2 3\n1 2 0 3 0\n", "--format edges", "--src 1 --dst 2", {(0, 1): 1, (1, 2): 1}),
    ("a,b\n#c,d\nb,c\n", "add --comment '#'", "", TEXT_ID_ARCS),
    ("a,b\n#c,d\n", "--comment none", "", {("a", "b"): 1, ("#c", "d"): 1}),
    ("src;dst;weight\n1;2;1,500\n", "--decimal ,", "", {(1, 2): 1.5}),
    ("src;dst;weight\n1;2;1,500\n", "--decimal .", "", {(1, 2): 1500}),
    ("a,x;b\n", "--delimiter", "';'", {("a,x", "b"): 1}),
    ("id,x,y\n0,1,2\n", "--src", "x --dst y", {(1, 2): 1}),
    (
        "u1 likes i1\nu2 likes i2\nu3 likes i3\n",
        "--src",
        "1 --dst 3",
        {(f"u{digit}", f"i{digit}"): 1 for digit in "123"},
    ),
    ("user,item\n1,1\n", "add --bipartite", "", {("user:1", "item:1"): 1}),
]


@pytest.mark.parametrize(("text", "hint", "extra_arguments", "expected"), HINT_CASES)
def test_following_hint_yields_expected_graph(
    command, tmp_path, text, hint, extra_arguments, expected
):
    (file := tmp_path / "edges").write_text(text)
    assert hint in command("info", file)[2]
    flags = shlex.split(f"{re.sub('^add ', '', hint)} {extra_arguments}")
    assert command("prepare", file, tmp_path / "store", *flags)[0] == 0
    if expected is None:
        expected = {pair: weight for pair, weight in np.ndenumerate(np.loadtxt(file)) if weight}
    assert read_store_arcs(tmp_path / "store") == expected
