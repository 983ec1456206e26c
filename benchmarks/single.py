"""Latency of Python calls on a loaded graph: push, the full solve, and source sets."""

import statistics
import sys
import tempfile
from functools import partial

import igraph
import networkx as nx
import numpy as np
import scipy.sparse

import hitspark
from benchmarks.graphs import build_transition_matrix, read_adjacency
from benchmarks.harness import find_data_file, measure_median_seconds, start_table, time_call

QUERY_COUNT, TOP, RESTART, HORIZON = 200, 10, 0.15, 10
FULL_SOLVE_QUERY_COUNT = 20  # for methods that solve on all of a large graph
SMALL_ARCS = 200_000
GRAPHS = {
    "ca-GrQc": ("ca-GrQc.txt", {}),
    "as-caida": ("as-caida20071105.txt", {"unweighted": True}),
    "ego-twitter": ("ego-twitter.csv.gz", {"undirected": True}),
    "com-dblp": ("com-dblp.ungraph.txt.gz", {"undirected": True}),
    "cnr-2000": ("cnr-2000.txt.gz", {}),
}


class BenchmarkGraph:
    """A graph loaded in hitspark, SciPy and igraph, with a sample of query vertices."""

    def __init__(self, name, directory):
        file_name, read_options = GRAPHS[name]
        store = hitspark.prepare(find_data_file(file_name), f"{directory}/{name}", **read_options)
        self.graph = hitspark.load_graph(store)
        self.ids, self.adjacency = read_adjacency(store)
        self.query_indices = np.random.default_rng(0).choice(
            len(self.ids), QUERY_COUNT, replace=False
        )
        self.full_solve_count = (
            QUERY_COUNT if self.adjacency.nnz < SMALL_ARCS else FULL_SOLVE_QUERY_COUNT
        )
        arcs = np.column_stack(self.adjacency.nonzero())
        igraph_variants = [igraph.Graph(len(self.ids), arcs.tolist(), directed=True)]
        if self.graph.info().symmetric[0]:  # igraph uses the faster representation
            igraph_variants.append(
                igraph.Graph(len(self.ids), arcs[arcs[:, 0] <= arcs[:, 1]].tolist())
            )
        seconds = measure_median_seconds(
            *(
                partial(baseline.personalized_pagerank, reset_vertices=0)
                for baseline in igraph_variants
            )
        )
        self.igraph = igraph_variants[int(np.argmin(seconds))]

    def measure_latencies_ms(self, run_query, count=QUERY_COUNT):
        """Return the latency of each of `count` queries in ms, after one warm-up query."""
        ids = self.ids[self.query_indices[:count]].tolist()
        run_query(ids[0])
        return [
            1000 * time_call(lambda vertex_id=vertex_id: run_query(vertex_id))[0]
            for vertex_id in ids
        ]

    def compute_recall(self, name, query_column, result_column, score_column, sign, **options):
        """Return the recall@10 of push against full passes. A tie with the tenth score is a hit."""
        run_query, ids = getattr(self.graph, name), self.ids[self.query_indices].tolist()
        expected = run_query(**{query_column: ids}, top=100 * TOP, **options).groupby(query_column)
        hit_count = relevant_count = 0
        for vertex_id, rows in expected:
            scores = sign * rows.set_index(result_column)[score_column]
            kth_score = scores.iloc[:TOP].min()
            pushed = run_query(**{query_column: vertex_id}, top=TOP, method="push", **options)[
                result_column
            ]
            hit_count += (scores.reindex(pushed) >= kth_score - 1e-9 * abs(kth_score)).sum()
            relevant_count += min(TOP, len(scores))
        return hit_count / relevant_count

    def compute_pagerank_recall(self, **options):
        return self.compute_recall("pagerank", "source", "target", "pagerank", 1, **options)

    def compute_hitting_recall(self):
        return self.compute_recall("hitting_to", "target", "source", "hitting_time", -1)

    def compute_degree_recall(self):
        """Return the recall@10 of a baseline: the source, its neighbors by degree, then hubs."""
        degree = self.adjacency.sum(axis=0)
        hubs = np.argsort(-degree)[:TOP].tolist()
        expected = (
            self.graph.pagerank(source=self.ids[self.query_indices], top=TOP)
            .groupby("source")
            .target
        )
        hit_count = 0
        for vertex in self.query_indices.tolist():
            neighbors = sorted(self.adjacency[[vertex]].indices.tolist(), key=lambda v: -degree[v])
            predicted = list(dict.fromkeys([vertex, *neighbors, *hubs]))[:TOP]
            hit_count += expected.get_group(self.ids[vertex]).isin(self.ids[predicted]).sum()
        return hit_count / expected.size().sum()


def compare_with_igraph(name, dataset, print_row):
    graph = dataset.graph
    hitspark_time = dataset.measure_latencies_ms(
        lambda vertex_id: graph.pagerank(source=vertex_id, top=TOP, method="push")
    )
    baseline_time = dataset.measure_latencies_ms(
        lambda vertex_id: dataset.igraph.personalized_pagerank(
            damping=1 - RESTART, reset_vertices=int(dataset.ids.searchsorted(vertex_id))
        ),
        dataset.full_solve_count,
    )
    hitting_latencies = dataset.measure_latencies_ms(
        lambda vertex_id: graph.hitting_to(target=vertex_id, top=TOP, method="push")
    )
    median, baseline = statistics.median(hitspark_time), statistics.median(baseline_time)
    print_row(
        name,
        f"{dataset.compute_pagerank_recall():.3f}",
        f"{dataset.compute_degree_recall():.2f}",
        median,
        float(np.quantile(hitspark_time, 0.95)),
        baseline,
        f"1/{baseline / median:.0f}",
        f"{dataset.compute_hitting_recall():.3f}",
        statistics.median(hitting_latencies),
    )


def compare_with_full_passes(dblp):
    graph = dblp.graph
    fifth = np.random.default_rng(1).choice(dblp.ids, len(dblp.ids) // 5, replace=False).tolist()
    workloads = {
        "PageRank's top ten by push on com-dblp, against the full solve": (
            lambda vertex_id, **options: graph.pagerank(source=vertex_id, top=TOP, **options)
        ),
        f"The same among a fifth, with recall {dblp.compute_pagerank_recall(among=fifth):.3f}": (
            lambda vertex_id, **options: graph.pagerank(
                source=vertex_id, top=TOP, among=fifth, **options
            )
        ),
        "The top ten of `hitting_to` by push on com-dblp, against exact": (
            lambda vertex_id, **options: graph.hitting_to(target=vertex_id, top=TOP, **options)
        ),
    }
    for title, run_query in workloads.items():
        pushed = dblp.measure_latencies_ms(
            lambda vertex_id, run_query=run_query: run_query(vertex_id, method="push")
        )
        yield (
            title,
            statistics.median(pushed),
            statistics.median(dblp.measure_latencies_ms(run_query, dblp.full_solve_count)),
        )


def sample_weighted_sets(dataset, count):
    rng = np.random.default_rng(2)
    members = [rng.choice(len(dataset.ids), 5, replace=False) for _ in range(count)]
    return [
        dict(zip(subset.tolist(), rng.uniform(0.1, 1, 5).tolist(), strict=True))
        for subset in members
    ]


def measure_five_seeds(grqc):
    hitspark_time, baseline_time = [], []
    for seeds in sample_weighted_sets(grqc, QUERY_COUNT):
        by_id = dict(zip(grqc.ids[list(seeds)].tolist(), seeds.values(), strict=True))
        reset = np.bincount(list(seeds), list(seeds.values()), len(grqc.ids)).tolist()
        hitspark_time.append(
            time_call(lambda s=by_id: grqc.graph.pagerank(sources=s, as_set=True))[0]
        )
        baseline_time.append(
            time_call(lambda r=reset: grqc.igraph.personalized_pagerank(reset=r))[0]
        )
    title = "The default `pagerank` of five weighted seeds on ca-GrQc, against igraph"
    return title, 1000 * statistics.median(hitspark_time), 1000 * statistics.median(baseline_time)


def measure_many_sets(grqc, rtol=1e-10):
    """Time 300 sets. SciPy runs the minimum step count that meets `rtol`, and does not sort."""
    sets = sample_weighted_sets(grqc, 300)
    by_id = {n: {int(grqc.ids[v]): w for v, w in seeds.items()} for n, seeds in enumerate(sets)}
    starts = np.column_stack([np.bincount(list(s), list(s.values()), len(grqc.ids)) for s in sets])
    starts /= starts.sum(axis=0)
    step = scipy.sparse.csr_array((1 - RESTART) * build_transition_matrix(grqc.adjacency).T)
    cells = starts.nonzero()

    def iter_power_iterates():
        ranks = starts
        while True:
            ranks = step @ ranks
            ranks[cells] += RESTART * starts[cells]
            yield ranks

    def run_power_iteration(steps):
        return next(ranks for index, ranks in enumerate(iter_power_iterates(), 1) if index == steps)

    expected = run_power_iteration(250)
    errors = (np.abs(ranks - expected).sum(axis=0).max() for ranks in iter_power_iterates())
    steps = next(index for index, error in enumerate(errors, 1) if error <= rtol)
    hitspark_time, baseline_time = measure_median_seconds(
        lambda: grqc.graph.pagerank(source_sets=by_id), lambda: run_power_iteration(steps)
    )
    return (
        "300 sets on ca-GrQc, against a block power iteration in SciPy",
        1000 * hitspark_time,
        1000 * baseline_time,
    )


def measure_call_overhead():
    """Print the latency on four vertices. This also runs on earlier releases, for comparison."""
    graph = hitspark.load_graph(nx.path_graph(4))
    for title, options in {"by push": {"method": "push"}, "by the full solve": {}}.items():
        calls = [
            time_call(lambda options=options: graph.pagerank(source=0, **options))[0]
            for _ in range(QUERY_COUNT)
        ]
        print(
            f"\nPageRank on four vertices {title} takes {1000 * statistics.median(calls):.3f} ms."
        )


def main():
    measure_call_overhead()
    if not find_data_file("ca-GrQc.txt"):
        return
    with tempfile.TemporaryDirectory() as directory:
        print_row = start_table(
            *("Graph", "Recall@10", "By degree", "Median (ms)", "95th percentile", "igraph"),
            *("Ratio", "Recall@10, `hitting_to`", "`hitting_to` median (ms)"),
        )
        comparisons = []
        for name in sys.argv[1:] or GRAPHS:
            compare_with_igraph(name, dataset := BenchmarkGraph(name, directory), print_row)
            if name == "ca-GrQc":
                comparisons += [measure_five_seeds(dataset), measure_many_sets(dataset)]
            if name == "com-dblp":
                comparisons += compare_with_full_passes(dataset)
        print_row = start_table("Workload", "hitspark (ms)", "Baseline (ms)", "Ratio")
        for title, hitspark_time, baseline_time in comparisons:
            print_row(title, hitspark_time, baseline_time, hitspark_time / baseline_time)


if __name__ == "__main__":
    main()
