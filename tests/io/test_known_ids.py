"""Selection of a list's id columns by matching their values against the known ids."""

import pandas as pd
import pytest

import hitspark
from hitspark import InputError, load_graph
from hitspark.api.distance import distance
from hitspark.api.recommend import recommend
from tests.support.processes import ROOT

CASES_DIRECTORY = ROOT / "tests/cases"
BIPARTITE_OPTIONS = {"bipartite": True, "undirected": True}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return hitspark.fit_links(
        CASES_DIRECTORY / "train.csv", tmp_path_factory.mktemp("model"), **BIPARTITE_OPTIONS
    )


def get_recommendations(model, **options):
    rows = recommend(model, top=2, **options).to_table().to_pandas()
    return rows.groupby("query").neighbor.agg(list).to_dict()


@pytest.mark.parametrize("name", ["baskets_log", "baskets_item_first", "baskets_lists"])
def test_basket_layouts_yield_same_recommendations(model, name):
    assert get_recommendations(model, baskets=CASES_DIRECTORY / f"{name}.csv") == {
        501: [12, 13],
        502: [14, 11],
    }


@pytest.mark.parametrize(
    "options",
    [
        {"among": CASES_DIRECTORY / "stock.csv"},
        {"among": pd.DataFrame({"shop": ["x", "x"], "sku": [13, 14]})},
        {"among": pd.DataFrame({"query": 11, "rank": [1, 2], "neighbor": [13, 14], "score": 0.5})},
        {"exclude": CASES_DIRECTORY / "shown.csv"},
        {"exclude": pd.DataFrame({"item": [12], "who": [1]})},
    ],
)
def test_among_and_exclude_select_item_column(model, options):
    assert get_recommendations(model, query=1, **options) == {1: [13, 14]}


@pytest.mark.parametrize(
    "rows", [{"one": [13, 14], "other": [11, 12]}, {"one": [7, 8], "other": ["x", "y"]}]
)
def test_ambiguous_id_columns_are_rejected(model, rows):
    with pytest.raises(InputError, match="'one', or 'other'; choose with id_column"):
        get_recommendations(model, query=1, among=pd.DataFrame(rows))


def test_integer_columns_are_not_swapped_without_recognized_header(model):
    with pytest.raises(InputError, match="give just those columns the header src and dst"):
        get_recommendations(model, query=1, exclude=pd.DataFrame({"what": [12], "who": [1]}))


def test_recommender_accepts_only_unambiguous_frames_and_series(model):
    recommender = hitspark.load_recommender(model)
    excluded_items = pd.read_csv(CASES_DIRECTORY / "exclude_frame.csv")
    assert [item for item, _ in recommender.recommend(1, top=2, exclude=excluded_items)] == [13, 14]
    assert recommender.recommend(history=pd.Series([10, 11])) == recommender.recommend(
        history=[10, 11]
    )
    for history in (pd.Series({10: 1.0, 11: 2.0}), pd.read_csv(CASES_DIRECTORY / "train.csv")):
        with pytest.raises(InputError, match="history is a"):
            recommender.recommend(history=history)


def test_graph_lists_select_column_by_known_vertices(tmp_path):
    graph = load_graph([("ann", "bob"), ("bob", "cy"), ("cy", "dee")], undirected=True)
    expected = graph.pagerank(sources=["ann", "cy"], as_set=True)
    tickets = pd.DataFrame({"ticket": ["T1", "T2"], "who": ["ann", "cy"]})
    pd.testing.assert_frame_equal(graph.pagerank(sources=tickets, as_set=True), expected)
    set_ranks = graph.pagerank(source_sets=tickets.assign(ticket="T1")[["who", "ticket"]])
    assert set_ranks.pagerank.tolist() == pytest.approx(expected.pagerank.tolist())
    with pytest.raises(InputError, match="give it as source_sets"):
        graph.pagerank(sources=tickets.rename(columns={"ticket": "set"}), as_set=True)
    neighbors = graph.neighbors(query="ann", top=2)
    scores = graph.score_pairs(pairs=neighbors, measures="resistance")
    assert scores.target.tolist() == neighbors.neighbor.tolist()


@pytest.fixture(scope="module")
def path_graph(tmp_path_factory):
    """The store and the embedding model of an undirected path with four vertices."""
    directory = tmp_path_factory.mktemp("path")
    edges = [("ann", "bob"), ("bob", "cy"), ("cy", "dee")]
    store = hitspark.prepare(edges, directory / "store", undirected=True)
    return store, hitspark.embed(store, directory / "model")


@pytest.fixture(params=["score-pairs", "distance", "distance in tasks"])
def compute_hitting_times(request, path_graph, tmp_path, monkeypatch):
    """A function that writes `text` to a pairs file and returns the pairs' hitting times."""
    if request.param == "distance in tasks":
        monkeypatch.setattr("hitspark.api.distance._MAX_DRIVER_BYTES", 0)

    store, embedding = path_graph

    def compute_from_text(text):
        (pairs := tmp_path / "pairs.csv").write_text(text)
        if request.param == "score-pairs":
            actual = load_graph(store).score_pairs(pairs=pairs, measures="hitting-time")
            return actual["hitting-time"].tolist()
        return distance(embedding, pairs=pairs).to_table()["distance"].to_pylist()

    return compute_from_text


@pytest.mark.parametrize(
    "text",
    [
        "case,who,whom\nc1,ann,cy\nc2,cy,ann\n",
        "team,one,note,other\nred,ann,hi,cy\nblue,cy,yo,ann\n",
        "7,red,ann,cy\n7,red,cy,ann\n",
        "via,target,source\nbob,cy,ann\nbob,ann,cy\n",
    ],
)
def test_pair_columns_are_selected_by_known_ids(compute_hitting_times, text):
    # On a path, the hitting time from an endpoint to distance k is k² = 4. The reverse is 3² - 1².
    assert compute_hitting_times(text) == pytest.approx([4, 8])


def test_pairs_with_three_id_columns_are_rejected(compute_hitting_times):
    with pytest.raises(InputError, match=r"'suspect' and 'witness', .* with source_column"):
        compute_hitting_times("ticket,suspect,contact,witness\nT1,ann,bob,cy\nT2,bob,cy,dee\n")


def test_error_names_unknown_id_in_pairs(compute_hitting_times):
    with pytest.raises(InputError, match="unknown vertex 'eve'"):
        compute_hitting_times("case,who,whom\nc1,eve,fay\nc2,ann,cy\nc3,eve,bob\n")


def test_unknown_first_pair_is_not_treated_as_header(compute_hitting_times):
    with pytest.raises(InputError, match="unknown vertex 'eve'"):
        compute_hitting_times("eve,fay\nann,cy\n")


def test_label_columns_are_selected_by_known_ids(path_graph, tmp_path):
    store, _ = path_graph
    (labels := tmp_path / "labels.csv").write_text("ticket,who,class\nT1,ann,red\nT2,dee,blue\n")
    actual = load_graph(store).label(labels=labels)
    assert dict(zip(actual.vertex, actual.label, strict=True)) == {"bob": "red", "cy": "blue"}


def test_attributes_differing_only_in_case_log_warning(tmp_path, caplog):
    items = pd.read_csv(CASES_DIRECTORY / "train.csv").iloc[:, 1].unique()[:3]
    attributes = pd.DataFrame({"item": items, "shelf": ["Tea", "tea", "tea"]})
    hitspark.fit_links(
        CASES_DIRECTORY / "train.csv", tmp_path / "m", attributes=attributes, **BIPARTITE_OPTIONS
    )
    assert "the attributes 'Tea' and 'tea' differ only by case" in caplog.text


def test_similar_items_do_not_depend_on_direction(tmp_path):
    similar_items = []
    for undirected in (False, True):
        options = {"bipartite": True, "undirected": undirected, "overwrite": True}
        model = hitspark.fit_links(
            CASES_DIRECTORY / "similar_directed.csv", tmp_path / "model", **options
        )
        similar_items.append(
            [item for item, _ in hitspark.load_recommender(model).similar("x", top=3)]
        )
    assert similar_items == [["z", "q", "y"]] * 2


def test_empty_recommendations_log_reason(tmp_path, caplog):
    model = hitspark.fit_links(
        CASES_DIRECTORY / "has_all.csv", tmp_path / "model", **BIPARTITE_OPTIONS
    )
    assert not recommend(model, all=True).row_count
    assert "every query already has every candidate item" in caplog.text


def test_empty_file_error_takes_precedence_over_missing_column(tmp_path):
    empty_file = tmp_path / "empty.csv"
    empty_file.touch()
    with pytest.raises(InputError, match="is an empty graph"):
        load_graph(empty_file, weight="event", weight_map={"view": 1})
    graph = load_graph(pd.DataFrame({"src": [1, 2], "dst": [2, 3], "t": [1, 2]}), time="t")
    with pytest.raises(InputError, match="is empty; a list needs"):
        graph.screen(seeds=empty_file, seed_time="since")
