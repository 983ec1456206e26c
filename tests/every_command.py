"""Calls of every command and method, for comparing runners with each other.

Runners differ only in how they move data, so `make test` makes one call per communication pattern.
The rest are marked `long`, for `make cluster-test`.
"""

import networkx as nx
import pandas as pd
import pytest

import hitspark
from hitspark.api.score_pairs import score_pairs
from hitspark.kernels import jit
from hitspark.runners.launcher import Launcher
from tests.algorithms.test_sequential_recommender import generate_visits
from tests.algorithms.test_temporal_link_prediction import generate_purchases
from tests.algorithms.test_temporal_screening import generate_fraud_cascade

EDGES = nx.to_pandas_edgelist(nx.connected_caveman_graph(9, 9)).astype(str).radd("v")
QUERY_IDS = ["v0", "v9"]
VERTEX_SETS = {"a": {"v2": 1, "v30": 3}, "b": ["v40"]}
PAIRS = [("v40", "v0"), ("v3", "v9"), ("v1", "v0"), ("v3", "v9")]
NEW_LINKS = pd.DataFrame([("v1", "v20"), ("v2", "v30"), ("new", "v4")], columns=["src", "dst"])
PREDICTIONS = NEW_LINKS.assign(dst="v20", score=-1.5)

BOTH_PLAN_OPTIONS = {
    "hitting_from": {"sources": QUERY_IDS, "method": "corrected", "horizon": 4},
    "hitting_from sample": {"source": "v3", "method": "sample", "walks": 50, "horizon": 3},
    "hitting_from auto": {"sources": QUERY_IDS, "horizon": 4, "top": 3},
    "hitting_to": {"targets": QUERY_IDS, "horizon": 4},
    "neighbors": {"query": "v5", "top": 3, "horizon": 3},
    "neighbors pruned": {"all": True, "method": "pruned", "keep": 8, "top": 3, "horizon": 3},
    "pagerank": {"source": "v3", "restart": 0.6, "rtol": 1e-3},
    "pagerank sets": {"source_sets": VERTEX_SETS, "top": 5},
    "hitting_from sets": {
        "source_sets": VERTEX_SETS,
        "horizon": 3,
        "method": "sample",
        "walks": 50,
    },
    "hitting_to sets": {"target_sets": {7: QUERY_IDS, 8: ["v30"]}, "horizon": 3},
    "moments": {"seeds": [f"v{vertex}" for vertex in range(0, 81, 9)], "order": 1},
    "expand": {"seeds": ["v2", "v3", "v4"], "rtol": 0.01},
    "expand sets": {"seed_sets": {"a": ["v2", "v3"], "b": ["v40", "nobody"]}},
    "screen": {"seeds": [f"v{vertex}" for vertex in range(22)], "horizon": 2},
    "moments avoiding": {"seeds": QUERY_IDS, "avoid": ["v40"], "order": 1, "rtol": 0.01},
    "moments rates": {"seeds": QUERY_IDS, "rates": True, "rtol": 0.01},
    "compute_absorption": {"target_sets": {"a": QUERY_IDS, "b": ["v30"]}},
    "count_visits": {"source": "v3", "targets": ["v40"]},
    "compute_attribution": {"source": "v3", "target": "v40"},
    "compute_stationary": {},
    "compute_passage_distribution": {"source": "v3", "target": "v4", "horizon": 4},
    "walks": {"sources": QUERY_IDS, "length": 4, "walks": 3, "restart": 0.2},
    "label": {"labels": {"v0": "a", "v40": "b"}, "horizon": 3},
    "evaluate_links": {"measures": "to@3,jaccard"},
    "predict_links": {"query": QUERY_IDS, "top": 3},
    "score_pairs": {
        "pairs": PAIRS,
        "measures": "jaccard,to@3,hitting-time,edge_weight,target_degree",
        "rtol": 0.01,
    },
}
SINGLE_PLAN_OPTIONS = {
    "explain": {"query": "v20", "seeds": QUERY_IDS},
    "walks node2vec": {"length": 5, "walks": 1, "p": 0.5, "q": 2},
    "info": {},
    "score_pairs fitted": {"pairs": PAIRS, "measures": "classifier,learned,rp3beta,resistance"},
    "evaluate_links lists": {"measures": "popular", "test": NEW_LINKS, "predictions": PREDICTIONS},
    "neighbors of all": {"all": True, "top": 2},
    "neighbors hybrid": {"query": QUERY_IDS, "method": "hybrid"},
    "neighbors granch": {"all": True, "method": "granch", "top": 2},
    "neighbors push": {"all": True, "method": "push", "top": 2, "horizon": 4},
    "pagerank push": {"source": QUERY_IDS, "method": "push", "top": 3},
    "pagerank push sets": {"source_sets": VERTEX_SETS, "method": "push", "among": QUERY_IDS},
    "hitting_to push": {"target": QUERY_IDS, "method": "push", "top": 3, "discount": 0.7},
    "predict_links of all": {"all": True, "keep": 8, "plan": "partitioned"},
}
OPTIONS = SINGLE_PLAN_OPTIONS | {
    f"{name} {plan}": options | {"plan": plan}
    for name, options in BOTH_PLAN_OPTIONS.items()
    for plan in ("broadcast", "partitioned")
}
COMMUNICATION_PATTERNS = {
    "neighbors broadcast": "each task memory-maps the full graph",
    "pagerank partitioned": "matrix products, with sums collected on the driver",
    "hitting_from sample partitioned": "walkers that move between blocks",
    "neighbors pruned partitioned": "messages that blocks exchange",
    "neighbors push": "a plain shuffle",
    "pagerank push sets": "each task loads the graph and sends reports to the driver",
}
CALLS = [
    pytest.param(
        name, options, id=name, marks=() if name in COMMUNICATION_PATTERNS else pytest.mark.long
    )
    for name, options in OPTIONS.items()
]
# `CommandContract` has dedicated tests for the commands that are not in OPTIONS.
COVERED_COMMANDS = {name.split()[0] for name in OPTIONS} | {"prepare", "embed", "distance"}
COVERED_COMMANDS |= {"fit_links", "recommend", "similar", "update_store", "update_model"}


def to_pandas(frame):
    return pd.DataFrame(map(tuple, frame.collect()), columns=frame.columns)


def assert_frames_equal(frame, expected, **options):
    deterministic_columns = expected.columns.drop("seconds", errors="ignore")
    assert len(expected)
    if "vertices" in expected and "walk" in expected:
        expected = expected.assign(vertices=[walk.tolist() for walk in expected.vertices])
    pd.testing.assert_frame_equal(
        to_pandas(frame)[deterministic_columns],
        expected[deterministic_columns],
        check_dtype=False,
        **options,
    )


def to_spark_frame(spark, table):
    return spark.createDataFrame(table.to_numpy().tolist(), list(table.columns))


def prepare_test_store(spark, directory):
    return hitspark.prepare(to_spark_frame(spark, EDGES), directory, undirected=True, blocks=2)


class CommandContract:
    """Tests that every Spark runner must pass. A subclass's module provides `spark`."""

    @pytest.fixture(scope="class")
    @classmethod
    def store(cls, spark, tmp_path_factory):
        return prepare_test_store(spark, tmp_path_factory.mktemp("store"))

    @pytest.fixture
    def active_session(self, spark):
        """Make `spark` the session that `getOrCreate` returns. Spark Connect overrides this."""

    @pytest.mark.leaves_no_scratch
    @pytest.mark.parametrize(("name", "options"), CALLS)
    def test_result_equals_in_process_result(self, spark, store, name, options):
        name = name.split()[0]
        actual = getattr(hitspark, name)(store, spark=spark, **options)
        assert_frames_equal(
            actual, getattr(hitspark.load_graph(store), name)(**options), check_exact=True
        )

    @pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
    @pytest.mark.long
    def test_embedding_matches_in_process(self, spark, store, tmp_path, plan):
        options = {"landmarks": 8, "dimensions": 0, "probes": 8, "measure": "ppr", "restart": 0.7}
        spark_path = hitspark.embed(store, tmp_path / "there", plan=plan, spark=spark, **options)
        local_model = hitspark.load_graph(store).embed(tmp_path / "here", **options)
        actual = to_pandas(hitspark.distance(spark_path, pairs=to_spark_frame(spark, EDGES)))
        expected = hitspark.load_model(local_model).distances(actual.source, actual.target)
        assert len(actual) == len(EDGES)
        assert actual.distance.to_numpy() == pytest.approx(expected, rel=1e-3)

    @pytest.mark.long
    def test_point_in_time_scores_match_in_process(self, spark):
        log = EDGES.assign(time=range(len(EDGES)))
        pairs = log[::9].assign(**{"a.label": 0.5})
        options = {"time": "time", "as_of_column": "time", "keep_columns": True}
        options["measures"] = "jaccard,rp3beta,pagerank,target_degree"
        log_frame, pair_frame = (to_spark_frame(spark, table) for table in (log, pairs))
        expected = score_pairs(log, pairs=pairs, spark=Launcher(), **options).to_pandas()
        assert_frames_equal(hitspark.score_pairs(log_frame, pairs=pair_frame, **options), expected)

    @pytest.mark.long
    def test_groups_match_their_own_rows(self, spark):
        log = EDGES.assign(tenant=[row % 2 for row in range(len(EDGES))])
        frame = hitspark.pagerank(to_spark_frame(spark, log), group_by="tenant", top=3)
        expected = hitspark.load_graph(EDGES[1::2]).pagerank(top=3)
        assert_frames_equal(frame.where("tenant = 1"), expected.drop(columns="source"))

    @pytest.mark.long
    def test_updates_remove_ids(self, spark, tmp_path):
        store = prepare_test_store(spark, tmp_path / "store")
        model = hitspark.load_graph(store).fit_links(tmp_path / "model", keep=8)
        ids = to_spark_frame(spark, pd.DataFrame({"vertex": QUERY_IDS}))
        hitspark.update_store(store, remove_vertices=ids, set_weights=[("v2", "v3", 5)])
        hitspark.update_model(model, remove_items=ids)
        graph = hitspark.load_graph(store)
        assert set(graph.ids) == {*EDGES.source, *EDGES.target} - set(QUERY_IDS)
        assert graph.pagerank(source="v2", top=2).target.tolist() == ["v2", "v3"]
        recommended = dict(hitspark.load_recommender(model).recommend("v2", top=len(EDGES)))
        assert recommended.keys() & {"v0", "v9", "v20"} == {"v20"}

    @pytest.mark.long
    def test_recommender_matches_in_process(self, spark, store, tmp_path):
        spark_path = hitspark.fit_links(store, tmp_path / "there", keep=8, spark=spark)
        local_model = hitspark.load_recommender(
            hitspark.load_graph(store).fit_links(tmp_path / "here", keep=8)
        )
        baskets = to_spark_frame(spark, pd.DataFrame({"set": "b", "vertex": QUERY_IDS}))
        rows = hitspark.recommend(spark_path, baskets=baskets, because=1).collect()
        assert [(row.neighbor, row.score) for row in rows] == local_model.recommend(
            history=QUERY_IDS
        )
        assert rows[0].because == [local_model.because(rows[0].neighbor, history=QUERY_IDS)[0][0]]
        rows = hitspark.similar(spark_path, query="v3", spark=spark).collect()
        assert [(row.neighbor, row.score) for row in rows] == local_model.similar("v3")

    @pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
    @pytest.mark.long
    def test_sequential_recommender_matches_in_process(self, spark, tmp_path, plan):
        log = generate_visits(200)
        graph_options = {
            "time": "t",
            "bipartite": True,
            "undirected": True,
            "next": True,
            "blocks": 2,
        }
        graph_options |= {"allow_seen": True, "attributes": {item: item % 7 for item in range(62)}}
        spark_path = hitspark.fit_links(
            to_spark_frame(spark, log), tmp_path / "a", plan=plan, **graph_options
        )
        local_model = hitspark.fit_links(log, tmp_path / "b", spark=Launcher(), **graph_options)
        rows = hitspark.recommend(spark_path, query=3, top=62, spark=spark).collect()
        expected = hitspark.load_recommender(local_model).recommend(3, top=62)
        assert [(row.neighbor, row.score) for row in rows] == expected
        options = {"measures": "learned,popular", "plan": plan} | graph_options
        actual = to_pandas(hitspark.evaluate_links(to_spark_frame(spark, log), **options))
        assert actual.recall[0] > 0.7 > 0.4 > actual.recall[1]

    @pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
    @pytest.mark.long
    def test_temporal_screen_and_explain_match_in_process(self, spark, plan):
        log, bans = generate_fraud_cascade(rows=600)
        graph = hitspark.load_graph(log, time="t", blocks=2)
        options = {"seeds": bans, "seed_time": "since", "as_of": 150, "horizon": 2, "avoid": [299]}
        actual = hitspark.screen(
            to_spark_frame(spark, log), time="t", blocks=2, plan=plan, **options
        )
        assert_frames_equal(actual, graph.screen(**options))
        options = {"query": 257, "seeds": bans.account.tolist()}
        actual = hitspark.explain(
            to_spark_frame(spark, log), time="t", skip_unknown=True, **options
        )
        expected = graph.explain(skip_unknown=True, **options)
        assert [row.times for row in actual.collect()] == list(map(list, expected.times)) != []

    def test_estimator_in_saved_pipeline(self, spark, active_session, tmp_path):
        from pyspark.ml import Pipeline, PipelineModel

        rows = [(1, "tea", 2), (1, "jam", 1), (2, "tea", 1), (2, "oil", -1), (3, "oil", 1)]
        interactions = spark.createDataFrame(rows, "who int, what string, stars int")
        estimator = hitspark.ml.WalkRecommender(userCol="who", itemCol="what", ratingCol="stars")
        Pipeline(stages=[estimator]).save(str(tmp_path / "plan"))
        Pipeline.load(str(tmp_path / "plan")).fit(interactions).save(str(tmp_path / "fitted"))
        (model,) = (pipeline := PipelineModel.load(str(tmp_path / "fitted"))).stages
        recommender = hitspark.load_recommender(*(tmp_path / "fitted/stages").iterdir())

        recommendations = model.recommendForAllUsers(2)
        schema = "struct<who:int,recommendations:array<struct<what:string,rating:float>>>"
        assert recommendations.schema.simpleString() == schema
        assert {user: list(map(tuple, items)) for user, items in recommendations.collect()} == {
            user: [
                (item_id, pytest.approx(score))
                for item_id, score in recommender.recommend(user, top=2)
            ]
            for user in (1, 2, 3)
        }
        pairs = [(2, "jam"), (3, "tea"), (9, "jam"), (2, None)]
        pairs = spark.createDataFrame(pairs, "who int, what string")
        assert [row.who for row in model.recommendForUserSubset(pairs, 1).collect()] == [2, 3]
        ((item, score),) = recommender.recommend(2)
        assert (item, score > 0) == ("jam", True)
        assert [row.prediction for row in pipeline.transform(pairs).collect()] == pytest.approx(
            [score, 0, float("nan"), float("nan")], nan_ok=True
        )
        assert model.setColdStartStrategy("drop").transform(pairs).count() == 2

    def test_output_to_catalog_table(self, spark, active_session, store, command):
        for walk_count in (1, 2):
            flags = "--source", "v3", "--length", 3, "--walks", walk_count, "--overwrite"
            exit_code, _, stderr = command("walks", store, *flags, "--out", "table:corpus")
            assert exit_code == 0, stderr
        assert [row.vertices[0] for row in spark.table("corpus").collect()] == ["v3", "v3"]
        spark.sql("DROP TABLE corpus")

    def test_dataframe_inputs_are_accepted(self, spark):
        edges, targets = (
            to_spark_frame(spark, EDGES),
            to_spark_frame(spark, pd.DataFrame({"id": QUERY_IDS})),
        )
        expected = hitspark.load_graph(edges).hitting_to(targets=QUERY_IDS)
        assert_frames_equal(hitspark.hitting_to(edges, targets=targets), expected)
        arcs = hitspark.entity_graph([hitspark.Relation(edges, "a", "b")], leaf_loop=0)
        assert arcs.count() == 2 * len(EDGES)

    @pytest.mark.long
    def test_append_and_temporal_split_match_in_process(self, spark, tmp_path):
        log, graph_options = (
            generate_purchases(rows=900),
            {"time": "t", "bipartite": True, "undirected": True},
        )
        store = hitspark.prepare(log[:800], tmp_path, blocks=2, spark=Launcher(), **graph_options)
        hitspark.prepare(
            to_spark_frame(spark, log[800:].astype(object)), store, append=True, spark=spark
        )
        options = {"measures": "trending", "side": "user"}
        expected = hitspark.load_graph(log, **graph_options).evaluate_links(**options)
        assert_frames_equal(hitspark.evaluate_links(store, spark=spark, **options), expected)
        options = {"all": True, "side": "user", "keep": 16, "top": 2}
        expected = hitspark.load_graph(log, **graph_options).predict_links(**options)
        assert_frames_equal(hitspark.predict_links(store, spark=spark, **options), expected)

    @pytest.mark.long
    def test_compile(self, spark, command):
        exit_code, _, messages = command("compile")
        assert (exit_code, "running on Spark" in messages) == (0, True), messages
        assert messages.splitlines()[-1].endswith(f", into {jit.get_cache_directory()}")
