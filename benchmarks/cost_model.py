"""Compare the estimates of engine/cost_model.py, which select pruning, with measured times."""

import logging
import time
from functools import partial

import numpy as np
import pyarrow as pa
from scipy.optimize import nnls

import hitspark
from benchmarks.graphs import generate_power_law_edges
from benchmarks.harness import find_data_file, start_table
from hitspark.algorithms.evaluation.sides import find_sides
from hitspark.algorithms.link_prediction import MEASURES
from hitspark.algorithms.link_prediction.base import ScoringContext
from hitspark.algorithms.recommender.fit import estimate_exact_fit_seconds
from hitspark.algorithms.recommender.metapath.model_selection import select_walk
from hitspark.algorithms.recommender.metapath_walks import build_shortlists
from hitspark.algorithms.recommender.report import FitReport
from hitspark.engine.jobs import choose_batch_width, map_with_operator
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries
from hitspark.runners.process import ProcessRunner
from hitspark.runners.progress import NullCounter
from hitspark.store.lookup import lookup_ids

GENERATED = [(20_000, 100_000), (20_000, 1_000_000)]
REAL = ["CA-CondMat.txt", "facebook_combined.txt", "com-dblp.ungraph.txt.gz"]
PROFILED_MEASURES = [MEASURES["to"](horizon=3), MEASURES["to"](horizon=12), MEASURES["learned"]()]
QUERIES = 256


def measure_query_seconds(plan, measure, queries):
    """Return the CPU seconds per query after a warm-up batch, excluding any model fit."""
    context = ScoringContext(top=10, random_seed=0)
    if measure.name == "learned":
        (side,) = find_sides(plan.runner, plan.store)
        build_candidates = partial(
            build_shortlists, select_walk(plan, side, 0, FitReport()), side.candidates, 100
        )

    def run_queries(batch):
        if measure.name != "learned":
            return measure.predict(plan, context, batch)
        return map_with_operator(
            plan, batch.split_batches(choose_batch_width(plan)), build_candidates, NullCounter()
        )

    run_queries(queries.split_batches(16)[0])
    start_time = time.process_time()
    run_queries(queries)
    return (time.process_time() - start_time) / len(queries)


def measure_graph(name, edges, print_row):
    """Return (arc count, vertex count, seconds per query) for each measure."""
    graph, runner = hitspark.load_graph(edges, undirected=True), ProcessRunner()
    store, measurements = graph._store, []
    vertices = np.sort(np.random.default_rng(0).choice(store.vertex_count, QUERIES, replace=False))
    queries = Queries.from_vertices(vertices, lookup_ids(runner, store, vertices))
    for measure in PROFILED_MEASURES:
        seconds = measure_query_seconds(Plan(runner, store, True), measure, queries)
        estimate = (
            estimate_exact_fit_seconds
            if measure.name == "learned"
            else measure.estimate_exact_seconds
        )(store, 1)
        print_row(
            name, store.arc_count, str(measure), seconds * 1e3, estimate * 1e3, estimate / seconds
        )
        measurements.append((store.arc_count, store.vertex_count, seconds))
    return measurements


def fit_costs(terms, seconds):
    """Return the nonnegative costs, in nanoseconds, that minimize the squared relative error."""
    return nnls(np.column_stack(terms) / seconds[:, None] * 1e-9, np.ones(len(seconds)))[0]


def main():
    logging.getLogger("hitspark").setLevel(logging.ERROR)
    print_row = start_table("Graph", "Arcs", "Measure", "Measured (ms)", "Estimate (ms)", "Ratio")
    graphs = {
        f"Generated, {vertices:,} vertices, {edges:,} edges": pa.concat_tables(
            generate_power_law_edges(vertices, edges)
        )
        for vertices, edges in GENERATED
    }
    graphs |= {name: path for name in REAL if (path := find_data_file(name))}
    measurements = np.array(
        [measure_graph(name, edges, print_row) for name, edges in graphs.items()]
    )

    print_row = start_table("Cost for a query", "Fitted (ns)")
    arcs, vertices, seconds = measurements[:, :-1].reshape(-1, 3).T
    steps = np.tile([measure.step_count for measure in PROFILED_MEASURES[:-1]], len(graphs))
    costs = [*fit_costs([arcs * steps, vertices * steps, vertices], seconds)]
    arcs, vertices, seconds = measurements[:, -1].T
    costs += [*fit_costs([arcs, vertices], seconds)]
    names = "An arc in a step", "A vertex in a step", "Ranking a vertex"
    for name, cost in zip((*names, "`learned`, an arc", "`learned`, a vertex"), costs, strict=True):
        print_row(name, float(cost))


if __name__ == "__main__":
    main()
