"""Endpoints, times, documents and workbooks in sample files modeled on user reports."""

import json
import logging
import zipfile

import networkx as nx
import pandas as pd
import pytest

import hitspark
from hitspark import InputError, Relation, load_graph
from tests.support.processes import ROOT
from tests.support.stores import read_store_arcs

CASES_DIRECTORY = ROOT / "tests/cases"


def get_graph_info(source, **options):
    source = CASES_DIRECTORY / source if isinstance(source, str) else source
    return load_graph(source, **options).info().iloc[0]


@pytest.mark.parametrize(
    ("name", "options", "vertex_count", "arc_count"),
    [
        ("aml_banks.csv", {}, 5, 6),
        ("amlsim.csv", {}, 69, 40),
        ("checkins.txt", {"time": 2, "bipartite": True}, 5, 4),
        ("same_label.net", {}, 4, 4),
        ("arcslist.net", {}, 3, 3),
        ("nested.graphml", {}, 4, 2),
        ("mixed.graphml", {}, 3, 3),
        ("neo4j_keys.graphml", {}, 2, 1),
        ("gephi09.gexf", {}, 3, 4),
        ("two_sheets.xlsx", {"sheet": "Links"}, 2, 1),
        ("one_basket_a_line.csv", {"format": "baskets"}, 9, 10),
    ],
)
def test_sample_file_has_expected_counts(name, options, vertex_count, arc_count):
    info = get_graph_info(name, **options)
    assert (info.vertices, info.arcs) == (vertex_count, arc_count)


def test_unique_first_column_is_ambiguous(tmp_path):
    (tmp_path / "rows").write_text(
        "".join(f"{index} {500 + index * index % 31} {index % 5}\n" for index in range(40))
    )
    with pytest.raises(InputError, match="1 and 2, or 1 and 3, or 2 and 3; choose with src and"):
        get_graph_info(tmp_path / "rows")
    assert get_graph_info(tmp_path / "rows", src=1, dst=2).vertices == 40 + 16


def test_two_overlapping_column_pairs_are_rejected():
    accounts = [f"A{index % 9}" for index in range(30)]
    rows = {"from_bank": ["x", "y"] * 15, "to_bank": ["y", "y", "x"] * 10}
    table = pd.DataFrame({"debit": accounts, "credit": accounts[::-1]} | rows)
    with pytest.raises(InputError, match=r"'debit' and 'credit', .* 'from_bank' and 'to_bank'"):
        get_graph_info(table)
    assert get_graph_info(table, src="debit", dst="credit").vertices == 9


@pytest.mark.parametrize(
    ("relations", "vertex_count"),
    [
        ([("pay.csv", "account", "account"), ("logins_ip.csv", "account", "ip")], 4),
        ([("pay.csv", "account", "account"), ("logins_ip.csv", "account", "origin")], 4),
        ([("movies.csv", "movie", "genre")], 5),
    ],
)
def test_relation_types_select_columns(relations, vertex_count):
    assert (
        get_graph_info(
            [Relation(CASES_DIRECTORY / name, *types) for name, *types in relations]
        ).vertices
        == vertex_count
    )


@pytest.mark.parametrize(
    ("command_line", "message"),
    [
        ("fit-links bought.csv MODEL --undirected", "read them with --bipartite"),
        ("info null_ids.csv --bipartite", "the id 'NULL' occurs among integer ids"),
        ("info letter_case.csv", "or by case"),
        ("info mixed_epoch.csv --time ts --since 30d", "seem to mix units"),
        ("info movies.csv --time title", "with --time-format"),
        ("info blank_cell.xlsx", "row 3:"),
        ("info two_sheets.xlsx", "choose one with --sheet"),
        ("info two_sheets.xlsx --sheet Lanks", "has no sheet 'Lanks'"),
        ("info one_basket_a_line.csv", "--format baskets"),
        ("pagerank labels.gexf --source oak", "; --vertex-name label names the vertices by"),
        ("info neo4j_keys.graphml --vertex-name labels", "a unique value on each node"),
        ("info bought.csv --sheet a", "--sheet had no effect"),
        ("info bought.csv --vertex-name a", "--vertex-name had no effect"),
        ("info compact14.csv --time when --time-format %Q%Y", "takes strptime's codes"),
    ],
)
def test_command_prints_expected_diagnostic(command, tmp_path, command_line, message):
    subcommand, name, *flags = command_line.replace("MODEL", str(tmp_path / "model")).split()
    assert message in command(subcommand, CASES_DIRECTORY / name, *flags)[2]


@pytest.mark.parametrize(
    ("name", "time", "since", "first_time", "last_time"),
    [
        ("compact14.csv", "when", "25d", "2024-03-14T13:30:00Z", "2024-04-02T00:15:00Z"),
        ("date_clock.txt", 3, "12h", "2024-04-15T22:50:39Z", "2024-04-16T03:00:00Z"),
        ("month_name.csv", "when", "25d", "2024-03-14T00:00:00Z", "2024-04-02T00:00:00Z"),
        ("short_year.csv", "date", "10d", "2021-12-13T09:01:00Z", "2021-12-20T10:11:00Z"),
        ("zoned.csv", "at", None, "2024-03-01T07:05:09Z", "2024-04-01T22:15:00Z"),
    ],
)
def test_time_window_has_expected_bounds(name, time, since, first_time, last_time):
    info = get_graph_info(name, time=time, since=since)
    assert (info.arcs, info.first_time, info.last_time) == (2, first_time, last_time)


@pytest.mark.parametrize(
    ("time_format", "is_explicit"),
    [
        ("%Y%m%d%H%M", False),
        ("%Y%m%d%H", False),
        ("%Y%m%dT%H%M%SZ", False),
        ("%B %d, %Y %I:%M %p", False),
        ("%a, %d %b %Y %H:%M:%S GMT", False),
        ("%d-%b-%y %H:%M", False),
        ("%d/%b/%Y:%H:%M:%S", True),
        ("%y%j%H", True),
    ],
)
def test_common_time_formats_are_parsed(time_format, is_explicit):
    times = pd.to_datetime(["2024-05-01 08:00", "2024-06-13 21:00"])
    rows = pd.DataFrame({"src": 1, "dst": [2, 3], "t": times.strftime(time_format)})
    info = get_graph_info(rows, time="t", time_format=time_format if is_explicit else None)
    assert (info.first_time, info.last_time) == ("2024-05-01T08:00:00Z", "2024-06-13T21:00:00Z")


def test_implausible_time_logs_warning(caplog):
    get_graph_info(
        pd.DataFrame({"src": 1, "dst": [2, 3], "t": [20240301080509, 20241301080509]}), time="t"
    )
    assert "centuries away" in caplog.text


def test_document_weights_and_vertex_names_match_networkx():
    ranks = (
        load_graph(CASES_DIRECTORY / "capital_weight.graphml")
        .pagerank()
        .set_index("target")
        .pagerank
    )
    assert ranks["b"] == pytest.approx(0.458442, abs=1e-6)
    ranks = load_graph(CASES_DIRECTORY / "labels.gexf", vertex_name="label").pagerank(source="oak")
    assert ranks.set_index("target").pagerank["elm"] == pytest.approx(0.459459, abs=1e-6)


def test_graphml_with_multiple_graphs_and_default_weight(tmp_path, caplog):
    (tmp_path / "two.graphml").write_text(
        '<graphml><key id="w" for="all" attr.name="weight"><default>3</default></key>'
        '<graph edgedefault="directed"><edge source="a" target="b"/></graph>'
        '<graph edgedefault="undirected"><edge source="c" target="d"><data key="w">2</data></edge>'
        "</graph></graphml>"
    )
    store = hitspark.prepare(tmp_path / "two.graphml", tmp_path / "store")
    assert read_store_arcs(store) == {("a", "b"): 3, ("c", "d"): 2, ("d", "c"): 2}
    assert "its 2 graphs are read as one" in caplog.text


def test_node_link_json_with_indices_sorted_keys_and_unused_weight(tmp_path, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    links = [{"source": index, "target": (index + 1) % 300, "value": 2} for index in range(300)]
    document = {
        "nodes": [{"id": f"v{index}"} for index in range(300)],
        "edges": links,
        "directed": True,
    }
    (tmp_path / "graph.json").write_text(json.dumps(document, sort_keys=True))
    store = hitspark.prepare(tmp_path / "graph.json", tmp_path / "store")
    assert set(read_store_arcs(store)) == {
        (f"v{u}", f"v{v}") for u, v in nx.cycle_graph(300, nx.DiGraph).edges
    }
    assert "'value' holds numbers and is not used; for weights, add weight='value'" in caplog.text


def test_zip_entry_with_license_prefix_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "rows.zip", "w") as archive:
        archive.writestr("license_transfers.csv", "src,dst\n1,2\n")
        archive.writestr("README.md", "Who sold to whom.")
    assert get_graph_info(tmp_path / "rows.zip").arcs == 1


def test_basket_numbers_are_consistent_across_splits(tmp_path, monkeypatch):
    monkeypatch.setattr("hitspark.io.paths.MIN_SPLIT_BYTES", 64)
    monkeypatch.setattr("hitspark.io.paths.MAX_SPLIT_BYTES", 64)
    (tmp_path / "lines").write_text("".join(f"i{index},all\n" for index in range(1, 60)))
    arcs = read_store_arcs(
        hitspark.prepare(tmp_path / "lines", tmp_path / "store", format="baskets")
    )
    assert set(arcs) == {
        (f"basket:{index}", f"item:{item}")
        for index in range(1, 60)
        for item in (f"i{index}", "all")
    }
    with pytest.raises(InputError, match="must be one file"):
        load_graph(
            [tmp_path / "lines", CASES_DIRECTORY / "one_basket_a_line.csv"], format="baskets"
        )
