"""Whole jobs on real graphs, from the raw file to a written result, beside the peers of `peers`.

Each side is a process of its own, and runs twice; the second run counts, start-up included. Memory
is the peak sum over all its processes, and on the cluster over the master and the workers too.
"""

import gzip
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import find_data_file, start_table, time_call, track_peak_memory
from benchmarks.peers import read_undirected_graph
from tests.support.cluster import CLUSTER_SETTINGS, Cluster

HITSPARK = Path(sys.executable).parent / "hitspark"
SETS = 100_000


def measured(words, others=(), environment=None):
    for _ in range(2):
        process = subprocess.Popen(
            list(map(str, words)), env=environment, stdout=subprocess.DEVNULL
        )
        with track_peak_memory([process.pid, *others]) as peaks:
            seconds, code = time_call(process.wait)
        assert code == 0, words
    return seconds, peaks["all"]


def write_lists(folder):
    rng = np.random.default_rng(0)
    ids, _ = read_undirected_graph(str(find_data_file("ego-twitter.csv.gz")))
    np.savetxt(folder / "sources", rng.choice(ids, 1000, replace=False), "%d")
    with gzip.open(find_data_file("com-dblp.top5000.cmty.txt.gz"), "rt") as lines:
        groups = [np.array(line.split(), int) for line in lines if 8 <= len(line.split()) <= 200]
    np.savetxt(folder / "source", groups[0][:1], "%d")
    seeds = np.concatenate([rng.choice(groups[at % len(groups)], 3, False) for at in range(SETS)])
    sets = pd.DataFrame({"set": np.arange(SETS).repeat(3), "vertex": seeds})
    sets.to_csv(folder / "sets", index=False)


def jobs(folder):
    """The job, its graph, our flags, its list, the peer's function and name, and shared columns."""
    dblp, top = "com-dblp.ungraph.txt.gz", ("--top", 10)
    yield (
        "One vertex's top ten by PageRank, com-dblp",
        dblp,
        ["pagerank", *top, "--sources", folder / "source"],
        "source",
        "pagerank",
        "scikit-network",
    )
    yield (
        "The ten nearest of every vertex, CondMat",
        "CA-CondMat.txt",
        ["neighbors", "--all", "--method", "pruned"],
        "",
        "neighbors",
        "SciPy, dense",
    )
    for_users = "predict-links --bipartite --format adjacency --all --side src --top 20"
    for measure in ("learned", "rp3beta"):
        yield (
            f"Twenty places for each user by `{measure}`, Gowalla",
            "gowalla-train.txt.gz",
            [*for_users.split(), "--measure", measure],
            "",
            "recommend",
            "similaripy",
        )
    yield (
        f"{SETS:,} seed sets, com-dblp",
        dblp,
        ["expand", "--seed-sets", folder / "sets"],
        "sets",
        "expand",
        "NetworKit's LTE",
    )
    yield (
        "The ten nearest of 1,000 sources, ego-twitter",
        "ego-twitter.csv.gz",
        ["hitting-from", "--method", "approx", *top, "--sources", folder / "sources"],
        "sources",
        "hitting_from",
        "SciPy",
    )


def agreement(folder):
    """The share of our rows that the peer has too."""
    ours, theirs = (pd.read_parquet(folder / name) for name in ("ours", "theirs"))
    ours = ours[ours.member] if "member" in ours else ours
    keys = [name for name in theirs if name != "pagerank"]
    ours = ours[keys].astype(str).replace(r"^\w+:", "", regex=True)
    return f"{len(ours.merge(theirs[keys].astype(str))) / len(ours):.0%}"


def main():
    if not find_data_file("ego-twitter.csv.gz"):
        return
    row = start_table(
        "Job",
        "Where",
        "Seconds",
        "MB",
        "Peer",
        "Its seconds",
        "Its MB",
        "Ratio",
        "Rows that it shares",
    )
    with tempfile.TemporaryDirectory() as name:
        write_lists(folder := Path(name))

        def compare(where, *more, **options):
            seconds, memory = measured([*words, *more], **options)
            row(
                job,
                where,
                seconds,
                f"{memory:,}",
                peer,
                its_seconds,
                f"{its_memory:,}",
                seconds / its_seconds,
                agreement(folder),
            )

        for job, graph, (verb, *flags), listed, function, peer in jobs(folder):  # noqa: B007
            paths = find_data_file(graph), folder / listed, folder / "theirs"
            its_seconds, its_memory = measured(
                [sys.executable, "-m", "benchmarks.peers", function, *paths]
            )
            words = [
                HITSPARK,
                verb,
                paths[0],
                "--undirected",
                *flags,
                "--quiet",
                "--overwrite",
                "--out",
                folder / "ours",
            ]
            compare("One process")

        cluster = Cluster(folder)
        settings = CLUSTER_SETTINGS | {"spark.executor.memory": "1g"}
        (folder / "spark-defaults.conf").write_text(
            "".join(f"{k} {v}\n" for k, v in settings.items())
        )
        environment = os.environ | {"SPARK_CONF_DIR": name, "SPARK_LOCAL_IP": "127.0.0.1"}
        try:
            cluster.start()
            daemons = [process.pid for process in cluster.processes]
            flags = "--master", cluster.url, "--scratch", folder / "scratch", "--plan"
            for plan in ("broadcast", "partitioned"):
                compare(
                    f"Two executors, {plan}", *flags, plan, others=daemons, environment=environment
                )
        finally:
            cluster.stop()


if __name__ == "__main__":
    main()
