"""Running inside a Spark session that the caller owns."""

import logging
import time
from pathlib import Path

import psutil
import pyarrow as pa
import pytest
from pyspark import SparkContext, SparkFiles
from pyspark.sql import functions

import hitspark
from hitspark import InputError
from hitspark.engine import plans
from hitspark.runners import machine, progress, rdds, session
from hitspark.runners.spark import SparkRunner
from tests.support.reference import TEXT_IDS, UNDIRECTED


def list_scratch_files():
    root = Path(SparkFiles.getRootDirectory()).parent
    return set(root.glob("hitspark-*"))


@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
def test_session_state_is_unchanged(spark, plan):
    context = spark.sparkContext

    def get_session_state():
        cached = context._jsc.getPersistentRDDs().size()
        settings = dict(context.getConf().getAll()), spark.conf.getAll
        return cached, settings, context.getCheckpointDir(), list_scratch_files()

    edges, before = spark.createDataFrame(UNDIRECTED.to_table()), get_session_state()
    result = hitspark.hitting_from(edges, source=1, horizon=36, top=2, plan=plan)
    with pytest.raises(InputError):
        hitspark.hitting_from(edges, source=999, plan=plan)
    assert get_session_state() == before
    assert result.count() == 2


def test_input_lineage_is_evaluated_once(spark):
    row_counter = spark.sparkContext.accumulator(0)

    def make_edge(number):
        row_counter.add(1)
        return number, (number + 1) % 50

    edges = spark.sparkContext.parallelize(range(50), 2).map(make_edge).toDF("src long, dst long")
    assert hitspark.hitting_from(edges, source=0, plan="partitioned", blocks=2).count() == 9
    assert row_counter.value == 50


def test_sources_may_be_a_dataframe_with_weights(spark, stored):
    weights = {"v1": 1.0, "é": 3.0}
    frame = spark.createDataFrame(list(weights.items()), "id string, weight double")
    by_frame, by_dict = (
        hitspark.hitting_from(stored(TEXT_IDS), sources=sources, as_set=True).collect()
        for sources in (frame, weights)
    )
    assert by_frame == by_dict != []


@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
def test_a_large_result_goes_through_files(spark, stored, monkeypatch, plan):
    options = {"sources": UNDIRECTED.ids, "horizon": 3, "plan": plan}
    small = hitspark.hitting_from(stored(UNDIRECTED), **options)
    monkeypatch.setattr(SparkRunner, "max_result_bytes", 10)
    monkeypatch.setattr("hitspark.engine.jobs._MAX_SORTED_ROWS", 5)
    large = hitspark.hitting_from(stored(UNDIRECTED), **options)
    assert large.inputFiles()
    assert sorted(large.collect()) == sorted(small.collect())


def test_auto_plan_partitions_graph_that_exceeds_memory(spark, stored, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    hitspark.hitting_to(stored(UNDIRECTED), target=1, horizon=2)
    monkeypatch.setattr(machine, "get_machine_memory", lambda: 1000)
    hitspark.hitting_to(stored(UNDIRECTED), target=1, horizon=2)
    selected_plans = [line.split()[1] for line in caplog.messages if line.startswith("plan:")]
    assert selected_plans == ["broadcast", "partitioned"]


@pytest.mark.parametrize(
    "run_job",
    [
        lambda graph, _, **plan: hitspark.neighbors(graph, query=1, method="hybrid", **plan),
        lambda graph, _, **plan: hitspark.neighbors(graph, all=True, method="granch", **plan),
        lambda graph, _, **plan: hitspark.predict_links(graph, query=1, measure="hybrid", **plan),
        lambda graph, _, **plan: hitspark.evaluate_links(graph, measures="to", within=3, **plan),
        lambda graph, output_path, **plan: hitspark.embed(
            graph, output_path, truth="walk", walks=5, dimensions=0, **plan
        ),
    ],
    ids=["hybrid", "granch", "predict-links", "evaluate-links", "embed"],
)
@pytest.mark.long
def test_full_graph_methods_require_broadcast_plan(spark, stored, monkeypatch, tmp_path, run_job):
    graph = stored(UNDIRECTED)
    with pytest.raises(InputError, match="whole graph on each executor, which plan='partitioned'"):
        run_job(graph, tmp_path / "refused", plan="partitioned")
    # As on a cluster with many cores, where other methods would use the partitioned plan.
    monkeypatch.setattr(plans, "_MAX_SINGLE_CORE_ARCS", 0)
    monkeypatch.setattr(SparkContext, "defaultParallelism", 4)
    assert run_job(graph, tmp_path / "fits")
    monkeypatch.setattr(machine, "get_machine_memory", lambda: 1000)
    with pytest.raises(InputError, match=r"does not fit; .* force it with plan='broadcast'"):
        run_job(graph, tmp_path / "refused")
    assert run_job(graph, tmp_path / "forced", plan="broadcast")


def test_slow_work_reports_progress(spark, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    monkeypatch.setattr(progress, "_LOG_INTERVAL_SECONDS", 0.01)
    with progress.track_progress(
        SparkRunner(spark.sparkContext), "iterating", 5, "steps"
    ) as counter:
        spark.sparkContext.parallelize(range(3), 2).foreach(lambda _: counter.add(1))
        for _ in range(500):
            if "iterating: 3 of 5 steps, about" in caplog.text:
                break
            time.sleep(0.01)
    assert "iterating: 3 of 5 steps, about" in caplog.text


def test_local_step_shuffle_avoids_kryo(spark, monkeypatch):
    shuffles, original = [], rdds.shuffle_rdd

    def get_serializer(rdd):
        return rdd._jrdd.rdd().prev().dependencies().head().serializer().toString()

    def record_shuffle(*arguments):
        shuffles.append(original(*arguments))
        return shuffles[0]

    monkeypatch.setattr(rdds, "shuffle_rdd", record_shuffle)
    messages = SparkRunner(spark.sparkContext).parallelize([(1, "a"), (0, "b"), (1, "c")], 1)
    shuffled = messages.partition_by(2, step=True)
    assert shuffled.map_partitions(lambda _, items: [list(items)]).collect() == [["b"], ["a", "c"]]
    assert "JavaSerializer" in get_serializer(shuffles[0].prev)
    assert "KryoSerializer" in get_serializer(messages.rdd.partitionBy(2, int))
    shuffled.unpersist()


def test_null_ids_in_dataframe_are_rejected(spark):
    edges = spark.range(3).select("id", functions.nullif("id", functions.lit(1)))
    with pytest.raises(InputError, match=r"null or empty in the row \(1, None\); 1 bad row"):
        hitspark.info(edges)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "at least one target"),
        ({"targets": []}, "empty"),
        ({"targets": [1, None]}, "null"),
        ({"target": 1.5}, "not an exact integer"),
        ({"target": 1, "horizon": 0}, "^horizon must be an integer from 1 to 100,000"),
        ({"target": 1, "horizon": 2.5}, "^horizon"),
        ({"target": 1, "horizon": 10**9}, "^horizon"),
        ({"target": 1, "discount": 1}, "^discount must be"),
        ({"target": 1, "discount": float("nan")}, "^discount must be"),
        ({"target": 1, "discount": 1 - 1e-9}, "more than 100,000 steps"),
        (
            {"target": 1, "discount": 0.5, "horizon": 5},
            r"^horizon \(5\) and discount \(0\.5\) are mutually exclusive",
        ),
        ({"target": 1, "top": 0}, "^top"),
        ({"target": 1, "plan": "fast"}, "^plan must be one of"),
        ({"target": 1, "blocks": 10**6}, "^blocks must be an integer from 1 to 4,096"),
    ],
)
def test_invalid_option_error_names_the_option(options, message):
    with pytest.raises(InputError, match=message):
        hitspark.hitting_to(pa.table({"src": [1], "dst": [2]}), **options)


def test_conf_file_matches_tuned_settings():
    lines = (Path(__file__).parents[2] / "conf" / "spark-defaults.conf").read_text().splitlines()
    assert (
        dict(line.split(maxsplit=1) for line in lines if line and line[0] != "#")
        == session.TUNED_SETTINGS
    )


def test_jvm_has_gc_locker_retry_option(spark):
    jvm = psutil.Process(spark.sparkContext._gateway.proc.pid)
    assert "-XX:GCLockerRetryAllocationCount=100" in jvm.cmdline()
