"""Column selection for every input: by option, by header, or by the only valid mapping."""

import re
import shlex

import networkx as nx
import pandas as pd
import pytest

import hitspark
from hitspark import InputError, load_graph
from hitspark.api.distance import distance
from hitspark.api.recommend import recommend
from tests.support.processes import ROOT
from tests.support.warning_codes import get_warnings

CASES_DIRECTORY = ROOT / "tests/cases/columns"
BIPARTITE_OPTIONS = {"bipartite": True, "undirected": True}


@pytest.fixture(scope="module")
def graph():
    return load_graph(CASES_DIRECTORY / "small_graph.csv", undirected=True)


@pytest.fixture(scope="module")
def views_graph():
    return load_graph(CASES_DIRECTORY / "views.csv", **BIPARTITE_OPTIONS)


@pytest.mark.parametrize(
    ("command_line", "expected"),
    [
        (
            "pagerank small_graph.csv --sources seeds_with_row_id.csv",
            "'id', or 'account'; choose with --id-column",
        ),
        (
            "pagerank small_graph.csv --sources seeds_with_count.csv",
            "'account', or 'strikes'; choose with --id-column",
        ),
        ("moments small_graph.csv --seeds seeds_with_flag.csv", "'is_fraud' is Boolean"),
        ("info proximity.txt --undirected", "2 and 3, or .*; choose with --src and --dst"),
        ("fit-links views.csv MODEL --undirected", "add --bipartite"),
        (
            "score-pairs small_graph.csv --pairs proximity.txt --measures jaccard",
            "choose with --source-column and --target-column$",
        ),
        (
            "score-pairs views.csv --bipartite --undirected --pairs views_test.csv "
            "--measures adamic-adar",
            r"adamic-adar is 0 for every \(user, item\) pair",
        ),
        (
            "screen payments.csv --time day --seeds seeds_dotted_dates.csv --seed-time when",
            "no column 'when' for --seed-time",
        ),
    ],
)
def test_command_error_names_the_relevant_flag(
    command, tmp_path, monkeypatch, command_line, expected
):
    monkeypatch.chdir(CASES_DIRECTORY)
    exit_code, _, stderr = command(
        *shlex.split(command_line.replace("MODEL", str(tmp_path / "model")))
    )
    assert exit_code == 2
    assert re.search(expected, stderr)


@pytest.mark.parametrize("name", ["pairs_with_fold.csv", "pairs_with_degrees.csv"])
def test_fold_and_degree_columns_are_not_endpoints(graph, name):
    scores = graph.score_pairs(pairs=CASES_DIRECTORY / name, measures="jaccard")
    assert scores.to_numpy().tolist() == [[0, 3, 0.25], [1, 4, 0.5]]


def test_options_select_pair_columns(graph, tmp_path):
    pairs = pd.DataFrame({"batch": [1, 2], "author": [0, 1], "coauthor": [3, 4]})
    columns = {"source_column": "author", "target_column": 3}
    model = graph.embed(tmp_path / "model")
    with pytest.raises(InputError, match="choose with source_column and target_column"):
        graph.score_pairs(pairs=pairs, measures="jaccard")
    with pytest.raises(InputError, match="choose with source_column and target_column"):
        distance(model, pairs=pairs)
    scores = graph.score_pairs(pairs=pairs, measures="jaccard", **columns)
    assert scores.jaccard.tolist() == [0.25, 0.5]
    expected = distance(model, pairs=[(0, 3), (1, 4)]).to_table()
    assert distance(model, pairs=pairs, **columns).to_table() == expected


def test_both_pair_columns_may_refer_to_one_side(views_graph):
    scores = views_graph.score_pairs(pairs=CASES_DIRECTORY / "item_pairs.csv", measures="jaccard")
    assert scores.jaccard.tolist() == pytest.approx([1 / 4, 1 / 3])


def test_id_column_selects_the_sources(graph):
    ranks = graph.pagerank(sources=CASES_DIRECTORY / "seeds_with_row_id.csv", id_column="account")
    assert set(ranks.source) == {4, 5}


def test_known_ids_exclude_column_of_another_type(graph):
    sources = pd.DataFrame({"name": ["ann", "bob"], "id": [4, 5]})
    assert set(graph.pagerank(sources=sources).source) == {4, 5}


def test_result_tables_are_valid_id_lists(graph, tmp_path):
    results = {
        "vertex": [graph.moments(seed=0), graph.expand(seed=0), graph.screen(seed=[0, 1])],
        "source": [graph.hitting_from(source=2), graph.hitting_to(target=2)],
        "target": [graph.pagerank()],
        "query": [graph.neighbors(query=2)],
    }
    for column, tables in results.items():
        for table in tables:
            table.to_csv(path := tmp_path / "result.csv", index=False)
            for sources in (table, path):
                assert set(graph.pagerank(sources=sources).source) == set(table[column])


def test_baskets_are_grouped_by_order_number_or_set_column(views_graph, tmp_path):
    model = views_graph.fit_links(tmp_path / "model")
    expected = recommend(model, baskets={71: [1, 2], 72: [4]}).to_table()
    assert recommend(model, baskets=CASES_DIRECTORY / "order_lines.csv").to_table() == expected
    order_lines = pd.read_csv(CASES_DIRECTORY / "order_lines.csv").rename(
        columns={"order_no": "visit"}
    )
    with pytest.raises(InputError, match="'line', or 'visit'; choose with set_column"):
        recommend(model, baskets=order_lines)
    assert recommend(model, baskets=order_lines, set_column="visit").to_table() == expected


def test_options_select_endpoints_after_unix_time_column():
    info = load_graph(CASES_DIRECTORY / "proximity.txt", undirected=True, src=2, dst=3).info()
    assert (info.vertices[0], info.arcs[0]) == (3, 6)


def test_seed_times_accept_dotted_dates():
    payments = load_graph(CASES_DIRECTORY / "payments.csv", time="day")
    scores = payments.screen(seeds=CASES_DIRECTORY / "seeds_dotted_dates.csv", seed_time=2)
    assert set(scores.vertex[scores.is_seed]) == {"bob", "cy"}


@pytest.mark.parametrize("weight", [9, 0.5])
def test_third_tuple_element_requires_weight_option(weight):
    edges = [(0, 1, weight), (0, 2, 1), (1, 0, 1), (2, 0, 1)]
    with pytest.raises(InputError, match="weight=3"):
        load_graph(edges)
    reference = nx.DiGraph()
    reference.add_weighted_edges_from(edges)
    ranks = load_graph(edges, weight=3).pagerank()
    expected = nx.pagerank(reference, tol=1e-12, max_iter=999)
    assert dict(zip(ranks.target, ranks.pagerank, strict=True)) == pytest.approx(expected)


def compute_recall(views_graph, predictions, test=CASES_DIRECTORY / "views_test.csv", **options):
    summary = views_graph.evaluate_links(
        side="user", top=1, measures="popular", test=test, predictions=predictions, **options
    )
    return summary.recall.iloc[-1]


@pytest.mark.parametrize("name", ["predictions", "predictions_with_rating", "predictions_distance"])
def test_predictions_are_ranked_by_named_score_column(views_graph, name):
    assert compute_recall(views_graph, CASES_DIRECTORY / f"{name}.csv") == pytest.approx(1 / 3)


def test_predictions_accept_item_column_first(views_graph):
    predictions = pd.read_csv(CASES_DIRECTORY / "predictions.csv")[["item", "user", "score"]]
    assert compute_recall(views_graph, predictions) == pytest.approx(1 / 3)


@pytest.mark.parametrize("columns", [["user", "item", "rating", "als"], ["user", "item", "als"]])
def test_unrecognized_score_name_requires_score_column(views_graph, columns):
    table = pd.read_csv(CASES_DIRECTORY / "predictions_with_rating.csv").rename(
        columns={"est": "als"}
    )
    with pytest.raises(InputError, match="score_column"):
        compute_recall(views_graph, table[columns])
    assert compute_recall(views_graph, table[columns], score_column="als") == pytest.approx(1 / 3)


@pytest.mark.parametrize("column", ["model", "engine"])
def test_predictions_of_multiple_models_are_rejected(views_graph, column):
    table = pd.read_csv(CASES_DIRECTORY / "predictions_two_models.csv").rename(
        columns={"model": column}
    )
    with pytest.raises(InputError, match=f"'{column}' may divide the rows into several lists"):
        compute_recall(views_graph, table)


def test_zero_relevance_test_rows_are_negatives(views_graph):
    path = CASES_DIRECTORY / "views_test_relevance.csv"
    assert compute_recall(views_graph, CASES_DIRECTORY / "predictions.csv", path) == pytest.approx(
        1 / 3
    )
    graded = pd.read_csv(path).rename(columns={"relevance": "grade"})
    with pytest.raises(InputError, match="a 0 in column 'grade' may mark a row that is not a link"):
        compute_recall(views_graph, CASES_DIRECTORY / "predictions.csv", graded)


def test_id_list_warning_omits_edge_options(graph, tmp_path, caplog):
    (path := tmp_path / "sources.csv").write_text("account\n4\n")
    graph.pagerank(sources=path)
    assert get_warnings(caplog, "input-format") == [f"{path}: took 'account' as the header"]


def test_appended_zero_weight_row_keeps_existing_arc(tmp_path, caplog):
    rows = pd.DataFrame({"src": [1, 2], "dst": [2, 3], "weight": [1.0, 2.0]})
    store = hitspark.prepare(rows, tmp_path / "store")
    hitspark.prepare(rows.assign(weight=[0.0, 1.0]), store, append=True)
    assert load_graph(store).info().arcs[0] == 2
    assert "adds no arc and removes none" in get_warnings(caplog, "zero-weights")[0]
