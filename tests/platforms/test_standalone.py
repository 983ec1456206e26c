"""The jobs on a real standalone cluster. `make cluster-test` runs those that start one."""

import json
import shlex
import shutil
import subprocess
import time
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest
from moto.server import ThreadedMotoServer
from pyarrow import fs

import hitspark
from hitspark.runners.launcher import Launcher
from tests.support.chains import HARD_CHAINS
from tests.support.cluster import SERVICES, Cluster, Driver
from tests.support.doc_examples import find_guide_script
from tests.support.processes import (
    BIN,
    ROOT,
    find_free_port,
    kill_process_tree,
    read_submit_example,
    wait_until,
)

pytestmark = pytest.mark.processes

# Each is followed by --out.
JOBS = {
    "hitting-from": ["--source", "0", "9", "--method", "corrected", "--horizon", "5"],
    "hitting-to": ["--target", "0", "9", "--plan", "partitioned"],
    "neighbors": ["--all", "--top", "3"],
    "pagerank": ["--source", "3"],
    "moments": ["--seed", "0", "--plan", "partitioned"],
    "expand": ["--seed", "0", "1", "2"],
    "predict-links": ["--query", "0", "9", "--top", "3"],
}
LONG_JOBS = {
    "hitting-from": ["--source", "0", "--horizon", "70", "--method", "approx"],
    "walks": ["--source", "0", "--horizon", "70", "--method", "sample", "--walks", "500"],
    "moments": ["--seed", "0"],
    "neighbors": ["--all", "--method", "pruned", "--keep", "8", "--horizon", "20"],
    "push": ["--all", "--method", "push"],
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def edges(cluster):
    graph = nx.connected_caveman_graph(8, 6).to_directed()
    nx.write_edgelist(graph, cluster.directory / "edges.txt", data=False)
    return cluster.directory / "edges.txt"


@pytest.fixture
def assert_matches_local(command, tmp_path):
    def compare_with_local(actual, subcommand, graph, *arguments):
        arguments = [
            argument for argument in arguments if argument not in ("--plan", "partitioned")
        ]
        assert (
            command(subcommand, graph, *arguments, "--out", tmp_path / "local", "--overwrite")[0]
            == 0
        )
        expected = pd.read_parquet(tmp_path / "local")
        assert len(expected)
        deterministic_columns = expected.columns.drop("seconds", errors="ignore")
        pd.testing.assert_frame_equal(
            actual[deterministic_columns], expected[deterministic_columns], rtol=1e-9
        )

    return compare_with_local


@pytest.fixture(scope="class")
def driver(cluster, tmp_path_factory):
    driver = Driver(cluster, tmp_path_factory.mktemp("driver"))
    yield driver
    kill_process_tree(driver.process)


@pytest.fixture(scope="class")
def store(driver, edges):
    driver.run_command("prepare", edges, driver.directory / "store", "--blocks", "2")
    return driver.directory / "store"


@pytest.mark.long
class TestOneApplication:
    def test_executor_invisible_path_is_rejected(self, driver, store, edges):
        shutil.copy(edges, driver.directory)
        for name in ("store", "edges.txt"):  # each process has a /proc/self/cwd of its own
            driver.run_command(
                "hitting-to", f"/proc/self/cwd/{name}", "--target", "0", expected_exit_code=2
            )
            driver.wait_for_message(f"the executors cannot see /proc/self/cwd/{name}")

    def test_executor_invisible_scratch_is_rejected_early(self, driver, store):
        before = len(driver.log_path.read_text())
        driver.run_command(
            "hitting-to",
            store,
            "--target",
            "0",
            "--scratch",
            "/proc/self/cwd/own",
            expected_exit_code=2,
        )
        driver.wait_for_message("the executors cannot see /proc/self/cwd/own")
        assert "plan:" not in driver.log_path.read_text()[before:]

    def test_each_block_is_pinned_to_one_executor(self, cluster, driver, edges):
        driver.run_command("prepare", edges, driver.directory / "eight", "--blocks", "8")
        before = set(cluster.directory.rglob("routes-out-?"))
        for source in (0, 9):
            job = "--source", source, "--horizon", 8, "--plan", "partitioned"
            driver.run_command("hitting-from", driver.directory / "eight", *job)
        submatrix_paths = set(cluster.directory.rglob("routes-out-?")) - before
        assert len(submatrix_paths) == len({path.name for path in submatrix_paths}) == 8
        assert len({path.parent for path in submatrix_paths}) == 2

    def test_lost_executor_state_is_recomputed(self, cluster, driver, assert_matches_local):
        def list_state_directories():
            return [*cluster.directory.glob("worker-*/scratch/*/*/*/hitspark-*-?")]

        nx.write_edgelist(nx.wheel_graph(40_000), driver.directory / "wheel.txt", data=False)
        graph, output_path = driver.directory / "wheel", driver.directory / "wheel-times"
        driver.run_command(
            "prepare", driver.directory / "wheel.txt", graph, "--undirected", "--blocks", "2"
        )
        job = "--target", "5", "--horizon", "25", "--top", "9", "--plan", "partitioned"
        driver.start_command("hitting-to", graph, *job, "--out", output_path)
        wait_until(list_state_directories, "a block's state")
        while "run again" not in driver.log_path.read_text() and not output_path.exists():
            for state_directory in list_state_directories():
                shutil.rmtree(state_directory, ignore_errors=True)
            time.sleep(0.005)
        assert json.loads(driver.wait_for_stage("done"))[0] == 0, driver.log_path.read_text()
        assert "run again" in driver.log_path.read_text()
        assert_matches_local(pd.read_parquet(output_path), "hitting-to", graph, *job)
        driver.run_command("hitting-to", graph, *job)
        assert (list_state_directories(), driver.log_path.read_text().count("run again")) == ([], 1)

    def test_input_store_and_output_on_s3(self, driver, edges, assert_matches_local):
        port = find_free_port()
        server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
        server.start()
        try:
            options = f"endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1"

            def build_uri(name):
                return f"s3://mock-key:mock-secret@graphs/{name}?{options}"

            s3 = fs.FileSystem.from_uri(build_uri("") + "&allow_bucket_creation=true")[0]
            s3.create_dir("graphs")
            fs.copy_files(str(edges), "graphs/edges.txt", destination_filesystem=s3)
            for _ in range(2):
                driver.run_command(
                    "prepare",
                    build_uri("edges.txt"),
                    build_uri("store"),
                    "--blocks",
                    "3",
                    "--overwrite",
                )
            driver.run_command(
                "hitting-to", build_uri("store"), *JOBS["hitting-to"], "--out", build_uri("out")
            )
            actual = pd.read_parquet("graphs/out", filesystem=s3)
            assert_matches_local(actual, "hitting-to", edges, *JOBS["hitting-to"])
            driver.run_command(
                "hitting-to",
                build_uri("store"),
                "--target",
                "0",
                "--out",
                build_uri("out"),
                expected_exit_code=2,
            )
            record = s3.open_input_stream("graphs/out.run.json").read().decode()
            assert "s3://graphs/store" in record
            assert "mock-secret" not in record + driver.log_path.read_text()
        finally:
            server.stop()

    @pytest.mark.parametrize("name", HARD_CHAINS)
    def test_hard_chains_converge_in_eight_blocks(self, driver, name):
        chain, output_path = HARD_CHAINS[name](100_000), driver.directory / f"{name} times"
        store = hitspark.prepare(
            chain.to_edges(), driver.directory / name, blocks=8, spark=Launcher()
        )
        options = "--seed", 0, "--order", 1, "--plan", "partitioned", "--out", output_path
        driver.run_command("moments", store, *options)
        means = pd.read_parquet(output_path).sort_values("vertex")["mean"].to_numpy()
        assert means == pytest.approx(chain.mean_times, rel=1e-8)

    @pytest.mark.parametrize("job", LONG_JOBS)
    def test_killed_worker_does_not_change_result(
        self, cluster, driver, store, assert_matches_local, job
    ):
        subcommand = {"walks": "hitting-from", "push": "neighbors"}.get(job, job)
        output_path = driver.directory / job
        arguments = LONG_JOBS[job] + ([] if job == "push" else ["--plan", "partitioned"])
        if job == "push":  # its single stage must run for several seconds
            graph = nx.powerlaw_cluster_graph(60_000, 4, 0.5, seed=0)
            store = hitspark.prepare(graph, driver.directory / "large", spark=Launcher())
        driver.start_command(subcommand, store, *arguments, "--out", output_path)
        driver.wait_for_stage("underway")
        cluster.kill_worker()
        assert not (driver.directory / f"{driver.command_index}.done").exists()
        assert json.loads(driver.wait_for_stage("done")) == [0, 1], driver.log_path.read_text()
        cluster.add_worker()
        assert_matches_local(pd.read_parquet(output_path), subcommand, store, *arguments)


@pytest.mark.long
@pytest.mark.parametrize("subcommand", JOBS)
def test_each_job_equals_local_mode(cluster, edges, assert_matches_local, subcommand):
    exit_code, output = cluster.run_job(
        subcommand, edges, *JOBS[subcommand], "--blocks", "3", "--out", subcommand
    )
    assert exit_code == 0, output
    assert_matches_local(
        pd.read_parquet(cluster.directory / subcommand),
        subcommand,
        edges,
        *JOBS[subcommand],
        "--blocks",
        "3",
    )


@pytest.mark.long
def test_labels_and_link_scores_equal_local_mode(
    cluster, edges, command, assert_matches_local, tmp_path
):
    (cluster.directory / "labels.txt").write_text("0 a\n20 b\n")
    labels, measures = (
        ["--labels", cluster.directory / "labels.txt"],
        ["--measures", "commute,katz,hybrid"],
    )
    for subcommand, arguments in {"label": labels, "evaluate-links": measures}.items():
        exit_code, output = cluster.run_job(
            subcommand, edges, *arguments, "--blocks", "3", "--out", subcommand
        )
        assert exit_code == 0, output
        assert_matches_local(
            pd.read_parquet(cluster.directory / subcommand), subcommand, edges, *arguments
        )


@pytest.mark.long
def test_store_and_model_via_spark_submit(cluster, edges, command, assert_matches_local, tmp_path):
    for arguments in (
        ["prepare", edges, "graph"],
        ["embed", "graph", "model", "--landmarks", "12", "--dimensions", "0"],
        ["distance", "model", "--pairs", edges, "--out", "distances"],
        ["info", "graph", "--json"],
    ):
        exit_code, output = cluster.run_job(*arguments)
        assert exit_code == 0, output
    assert command("info", edges, "--json")[1] in output
    assert command("embed", edges, tmp_path / "model", "--landmarks", 12, "--dimensions", 0)[0] == 0
    actual = pd.read_parquet(cluster.directory / "distances")
    assert_matches_local(actual, "distance", tmp_path / "model", "--pairs", edges)


@pytest.mark.long
def test_com_dblp_has_the_rows_of_one_process(cluster, data, assert_matches_local):
    edges = (data / "com-dblp.ungraph.txt.gz").resolve()
    job = "--source", "0", "1", "--top", "10", "--method", "approx"
    for arguments in (
        ["prepare", edges, "dblp", "--undirected", "--blocks", "4"],
        ["hitting-from", "dblp", *job, "--plan", "partitioned", "--out", "dblp-times"],
    ):
        exit_code, output = cluster.run_job(*arguments)
        assert exit_code == 0, output
    actual = pd.read_parquet(cluster.directory / "dblp-times")
    assert_matches_local(actual, "hitting-from", edges, "--undirected", *job)


@pytest.mark.long
def test_the_documented_spark_submit_runs(cluster, edges, command, assert_matches_local, tmp_path):
    assert command("prepare", edges, tmp_path / "graph")[0] == 0
    command_line = shlex.join(read_submit_example("cluster.md"))
    replacements = {
        "spark://HOST:7077": cluster.url,
        "/shared": tmp_path,
        "dist/": f"{cluster.directory}/",
    }
    for placeholder, replacement in replacements.items():
        command_line = command_line.replace(placeholder, str(replacement))
    subprocess.run(
        shlex.split(command_line), cwd=cluster.directory, env=cluster.environment, check=True
    )
    assert_matches_local(pd.read_parquet(tmp_path / "neighbors"), "neighbors", edges, "--all")


@pytest.mark.long
def test_the_guide_runs_on_the_cluster(cluster, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("demo", "--files", ".")
    command("prepare", "payments.csv", "bank", "--undirected", "--blocks", 2)
    command("neighbors", "bank", "--all", "--method", "pruned", "--top", 3, "--out", "laptop.csv")
    script, expected_output = find_guide_script("hitspark neighbors")
    arguments = ["bash", "-ec", script.replace("spark://127.0.0.1:7077", cluster.url)]
    environment = cluster.environment | {"PYSPARK_PYTHON": str(BIN / "python")}
    assert subprocess.check_output(arguments, env=environment, text=True) == expected_output


@pytest.mark.long
def test_compile_job_fills_executor_cache(cluster):
    exit_code, output = cluster.run_job("compile")
    assert (exit_code, "compiled the kernels in" in output) == (0, True), output
    directory = Path(output.rpartition(", into ")[2].splitlines()[0])
    assert directory.is_relative_to(cluster.environment["XDG_CACHE_HOME"])
    assert list(directory.glob("*.nbc"))


@pytest.mark.long
def test_demo_service_runs(cluster):
    process = cluster.submit_job(*cluster.get_service_command("demo")[3:])
    output = process.communicate(timeout=600)[0]
    assert "Cosette  Valjean" in output, output


@pytest.mark.long
def test_missing_package_on_executors_is_reported(cluster, edges):
    driver_only_environment = cluster.environment | {"PYSPARK_DRIVER_PYTHON": str(BIN / "python")}
    exit_code, output = cluster.run_job(
        "info", edges, ship_package=False, env=driver_only_environment
    )
    assert (exit_code, "cannot import hitspark; ship hitspark with --py-files" in output) == (
        2,
        True,
    ), output


@pytest.mark.long
def test_driver_local_output_is_rejected_in_cluster_mode(cluster, edges):
    """Standalone has no cluster deploy mode for Python, so this sets what Kubernetes does."""
    job = cluster.directory / "jobs/pagerank.py", edges, "--out", "vanishing.csv"
    process = cluster.submit_job("--conf", "spark.kubernetes.submitInDriver=true", *job)
    output = process.communicate(timeout=600)[0]
    assert (process.returncode, "would be deleted with the driver" in output) == (2, True), output


def test_compose_binds_localhost_and_runs_as_non_root():
    assert {service["user"] for service in SERVICES.values()} == {"spark"}
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert [port.partition(":")[0] for port in ports] == ["127.0.0.1"] * 2


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
def test_the_compose_file_is_valid():
    subprocess.run(["docker-compose", "--profile", "airflow", "config", "-q"], cwd=ROOT, check=True)
