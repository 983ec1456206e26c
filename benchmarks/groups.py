"""The top ten by PageRank in each of many small groups, beside `applyInPandas` with igraph."""

import tempfile

import igraph
import numpy as np
import pandas as pd

import hitspark
from benchmarks.harness import measure_median_seconds, open_benchmark_session, start_table

GROUP_COUNT, VERTEX_COUNT, EDGE_COUNT, TOP = 10_000, 50, 200, 10


def rank_with_igraph(rows):
    codes, ids = pd.factorize(rows[["src", "dst"]].to_numpy().ravel())
    ranks = np.array(igraph.Graph(len(ids), codes.reshape(-1, 2), directed=True).pagerank())
    top = np.argsort(-ranks)[:TOP]
    return pd.DataFrame({"tenant": rows.tenant.iloc[0], "target": ids[top], "pagerank": ranks[top]})


def main():
    endpoints = np.random.default_rng(0).integers(VERTEX_COUNT, size=(GROUP_COUNT * EDGE_COUNT, 2))
    edges = pd.DataFrame(endpoints, columns=["src", "dst"])
    edges["tenant"] = np.arange(len(edges)) % GROUP_COUNT
    with (
        tempfile.TemporaryDirectory() as directory,
        open_benchmark_session(sql_peer=True) as (spark, _),
    ):
        edges.to_parquet(f"{directory}/edges.parquet", row_group_size=250_000)
        frame = spark.read.parquet(f"{directory}/edges.parquet")
        schema = "tenant long, target long, pagerank double"
        outputs = {}

        def run_hitspark():
            ranks = hitspark.pagerank(frame, group_by="tenant", top=TOP, repeats="sum")
            outputs["hitspark"] = ranks.toArrow()

        def run_peer():
            ranks = frame.groupBy("tenant").applyInPandas(rank_with_igraph, schema)
            outputs["igraph"] = ranks.toArrow()

        seconds, peer_seconds = measure_median_seconds(run_hitspark, run_peer, runs=1)
    np.testing.assert_allclose(*(np.sort(rows["pagerank"]) for rows in outputs.values()), 1e-6)
    start_table("Seconds", "igraph (s)", "Ratio")(seconds, peer_seconds, seconds / peer_seconds)


if __name__ == "__main__":
    main()
