"""End-to-end runs of the Airflow DAG. `make airflow-test` installs Airflow and runs these."""

import json
import os
import shutil
import subprocess

import pandas as pd
import pyarrow.parquet as pq
import pytest

import hitspark
from hitspark.cli.sample_data import EXAMPLE_GRAPH_FILE
from tests.support.doc_examples import find_guide_script
from tests.support.processes import BIN, ROOT
from tests.support.stores import read_store_arcs

pytestmark = pytest.mark.airflow
AIRFLOW = ROOT / os.environ.get("HITSPARK_AIRFLOW", ".venv-airflow")  # to try another version
DAY = "2026-03-01"


@pytest.fixture(scope="module")
def airflow(tmp_path_factory):
    airflow_home = tmp_path_factory.mktemp("airflow")
    (airflow_home / "spark-defaults.conf").write_text("spark.ui.enabled false\n")
    environment = os.environ | {
        "AIRFLOW_HOME": str(airflow_home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "jobs"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "PATH": f"{BIN}:{os.environ['PATH']}",  # for spark-submit
        "SPARK_CONF_DIR": str(airflow_home),
        "SPARK_LOCAL_IP": "127.0.0.1",
    }

    def run_airflow(*arguments, program="airflow", **extra_options):
        program = AIRFLOW / "bin" / program
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.run(
            [program, *arguments],
            env=environment | extra_options,
            cwd=airflow_home,
            timeout=900,
            **pipes,
        )

    assert run_airflow("db", "migrate").returncode == 0
    return run_airflow


@pytest.fixture
def dag_arguments(tmp_path):
    shutil.copy(EXAMPLE_GRAPH_FILE, tmp_path / f"edges {DAY}.csv")
    (tmp_path / "seeds.txt").write_text("Enjolras\nCombeferre\nCourfeyrac\n")
    file_names = {"edges": "edges {day}.csv", "seeds": "seeds.txt", "output": "out"}
    parameters = {name: str(tmp_path / file_name) for name, file_name in file_names.items()} | {
        "top": 3
    }
    parameters["output"] = f"file://{parameters['output']}?use_mmap"
    return "dags", "test", "hitspark_daily", DAY, "--conf", json.dumps(parameters)


@pytest.mark.long
def test_store_appends_each_day_once(airflow, dag_arguments, tmp_path):
    """The default jobs are covered by `test_guide_example_runs_one_day`."""
    connection = json.dumps({"conn_type": "spark", "host": "local[1]"})
    parameters = json.loads(dag_arguments[-1]) | {"store": str(tmp_path / "store")}
    parameters |= {"reading": "--undirected --repeats sum", "flags": {"screen": "--top 9"}}
    marker = tmp_path / "out" / DAY / "_PUBLISHED.json"
    for jobs in (["recommend", "screen"], []):
        conf = json.dumps(parameters | {"jobs": jobs})
        process = airflow(*dag_arguments[:-1], conf, AIRFLOW_CONN_HITSPARK_SPARK=connection)
        assert process.returncode == 0, process.stdout[-6000:]
        outputs = json.loads(marker.read_text())
        assert read_store_arcs(outputs.pop("graph"))["Cosette", "Valjean"] == 31
        if jobs:
            assert pq.read_table(outputs.pop("recommendations")).num_rows == 3 * 77
            assert pq.read_table(outputs.pop("scores")).num_rows == 9
            assert hitspark.load_recommender(outputs.pop("recommender")).recommend("Cosette")
        assert not outputs


@pytest.mark.long
def test_rejected_run_keeps_day_published_and_late_rows_append(airflow, dag_arguments, tmp_path):
    def run_dag(**extra_options):
        conf = (
            json.loads(dag_arguments[-1])
            | {"store": str(tmp_path / "store"), "jobs": []}
            | extra_options
        )
        connection = json.dumps({"conn_type": "spark", "host": "local[1]"})
        return airflow(
            *dag_arguments[:-1], json.dumps(conf), AIRFLOW_CONN_HITSPARK_SPARK=connection
        )

    assert run_dag().returncode == 0
    assert "the day 2999-01-01 has not ended" in run_dag(day="2999-01-01").stdout
    assert (tmp_path / "out" / DAY / "_PUBLISHED.json").exists()
    (tmp_path / "late.csv").write_text("source,target,weight\nCosette,Zed,4\n")
    assert run_dag(late=str(tmp_path / "late.csv")).returncode == 0
    arcs = read_store_arcs(tmp_path / "store")
    assert (arcs["Cosette", "Zed"], arcs["Cosette", "Valjean"]) == (4, 31)


@pytest.mark.long
def test_day_that_passes_gate_is_published_with_metrics(airflow, dag_arguments, tmp_path):
    rows = [(f"u{user}", f"old{user % 2}", "2026-02-28") for user in range(60)]
    rows += [(f"w{n}", f"new{n % 40}", "2026-02-28") for n in range(80)]
    rows += [(f"u{user}", f"new{38 + user % 2}", DAY) for user in range(60)]
    log = pd.DataFrame(rows, columns=["user", "item", "t"])
    log.to_csv(tmp_path / f"edges {DAY}.csv", index=False)
    conf = json.loads(dag_arguments[-1]) | {"jobs": [], "gate": True}
    conf["reading"] = "--undirected --bipartite --time t"
    connection = json.dumps({"conn_type": "spark", "host": "local[1]"})
    process = airflow(*dag_arguments[:-1], json.dumps(conf), AIRFLOW_CONN_HITSPARK_SPARK=connection)
    assert process.returncode == 0, process.stdout[-6000:]
    assert "recommender" in json.loads((tmp_path / "out" / DAY / "_PUBLISHED.json").read_text())
    per_query_metrics = pd.read_parquet(tmp_path / "out" / DAY / "evaluation")
    assert {f"user:u{user}" for user in range(60)} <= set(per_query_metrics["query"])


def test_a_missing_connection_fails_clearly(airflow, dag_arguments, tmp_path):
    process = airflow(*dag_arguments)
    assert process.returncode != 0
    assert "the Airflow connection 'hitspark_spark' is missing" in process.stdout
    assert "yarn" not in process.stdout
    assert not (tmp_path / "out").exists()


def test_midnight_run_processes_previous_day(airflow):
    script = f"""
import runpy, pendulum
from airflow.timetables.base import TimeRestriction
dag = runpy.run_path({str(ROOT / "jobs/airflow_dag.py")!r})["dag"]
limits = TimeRestriction(pendulum.datetime(2026, 3, 1), None, catchup=True)
run = dag.timetable.next_dagrun_info(last_automated_data_interval=None, restriction=limits)
print(run.logical_date.date(), run.run_after.date())"""
    assert "2026-03-01 2026-03-02" in airflow("-c", script, program="python").stdout


@pytest.mark.long
@pytest.mark.parametrize("master", ["yarn", "k8s://https://127.0.0.1:1"])
def test_cluster_mode_builds_spark_submit_command(airflow, master):
    script = f"""
import datetime, runpy, types
from airflow.providers.apache.spark.hooks.spark_submit import SparkSubmitHook
SparkSubmitHook.submit = lambda hook, job: print(*hook._build_spark_submit_command(job))
dag = runpy.run_path({str(ROOT / "jobs/airflow_dag.py")!r})["dag"]
print(sorted(dag.get_task("withdraw").upstream_task_ids))
run = types.SimpleNamespace(logical_date=datetime.datetime(2026, 3, 1))
dag.get_task("prepare").execute({{"dag_run": run, "params": dag.params.dump()}})"""
    connection = {"conn_type": "spark", "host": master, "extra": {"deploy-mode": "cluster"}}
    extra_options = {"program": "python", "AIRFLOW_CONN_HITSPARK_SPARK": json.dumps(connection)}
    stdout = airflow("-c", script, **extra_options).stdout
    assert f"spark-submit --master {master}" in stdout, stdout
    assert "--deploy-mode cluster" in stdout
    assert "['prepare']" in stdout


def test_guide_example_runs_one_day(command, tmp_path):
    assert command("demo", "--files", tmp_path)[0] == 0
    (tmp_path / "airflow-env").symlink_to(AIRFLOW)
    (tmp_path / "spark-defaults.conf").write_text("spark.ui.enabled false\n")
    variables = {
        "PROJECT": str(ROOT),
        "SPARK_CONF_DIR": str(tmp_path),
        "SPARK_LOCAL_IP": "127.0.0.1",
    }
    environment = os.environ | variables | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    script, expected_output = find_guide_script("export AIRFLOW_HOME")
    stdout = subprocess.check_output(
        ["bash", "-ec", script], cwd=tmp_path, env=environment, text=True
    )
    assert stdout == expected_output
    outputs = json.loads((tmp_path / "nightly" / DAY / "_PUBLISHED.json").read_text())
    assert len(hitspark.load_model(outputs["model"])) == 925
    assert pq.read_table(outputs["members"], filters=[("member", "=", True)]).num_rows == 11
    graph = hitspark.load_graph(tmp_path / "payments.csv", undirected=True)
    expected = graph.neighbors(all=True, method="push", top=3)
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "nightly" / DAY / "neighbors"), expected
    )


@pytest.mark.long
def test_keys_in_a_uri_are_not_logged(airflow, dag_arguments, tmp_path):
    """The scheme is unknown, so the job fails without any request."""
    uri = "unknown://name:hidden-credential@127.0.0.1/edges?region=eu&sig=hidden-signature"
    parameters = json.loads(dag_arguments[-1]) | {"edges": uri, "jobs": []}
    process = airflow(
        *(
            "tasks",
            "test",
            "hitspark_daily",
            "prepare",
            "2026-04-01",  # an earlier test's run of the same day would override the parameters
            "--task-params",
            json.dumps(parameters),
        ),
        AIRFLOW_CONN_HITSPARK_SPARK=json.dumps({"conn_type": "spark", "host": "local[1]"}),
    )
    assert "name:***@127.0.0.1/edges?region=eu&sig=***" in process.stdout, process.stdout
    assert "hidden-" not in process.stdout
