"""`label` against graphlearning's Poisson solver, in process, over 20 samples of the labels.

hitspark gets the full graph. The baseline needs a connected graph, so it gets the largest
component, and both are evaluated on that component.
"""

import logging
from functools import partial

import networkx as nx
import numpy as np
import scipy.sparse

import hitspark
from benchmarks.graphs import read_labels
from benchmarks.harness import find_data_file, measure_median_seconds, start_table


def load_labeled_cora(data_directory):
    graph = nx.read_edgelist(data_directory / "cora.cites", nodetype=int)
    return graph, read_labels(data_directory / "cora.content.gz", int)


def load_labeled_email(data_directory):
    graph = nx.read_edgelist(data_directory / "email-Eu-core.txt.gz", nodetype=int)
    return graph, read_labels(data_directory / "email-Eu-core-department-labels.txt.gz", int)


def generate_imbalanced_graph(_):
    """Generate a stochastic block model with class proportions of 95% and 5%."""
    graph = nx.stochastic_block_model([3800, 200], [[0.002, 0.0006], [0.0006, 0.03]], seed=5)
    return graph, dict(graph.nodes(data="block"))


def extract_labeled_component(graph, true_labels):
    graph = graph.subgraph(max(nx.connected_components(graph), key=len)).copy()
    return graph, {vertex: true_labels[vertex] for vertex in sorted(graph)}


def draw_labels(true_labels, labels_per_class, seed):
    rng, seed_labels = np.random.default_rng(seed), {}
    for name in sorted(set(true_labels.values())):
        members = [vertex for vertex, label in true_labels.items() if label == name]
        seed_labels |= dict.fromkeys(rng.permutation(members)[:labels_per_class].tolist(), name)
    return seed_labels


def compare_methods(full_graph, true_labels, labels_per_class, seeds):
    """Return each method's mean accuracy, then the seconds of hitspark and of the baseline."""
    import graphlearning

    loaded_graph, (graph, true_labels) = (
        hitspark.load_graph(full_graph),
        extract_labeled_component(full_graph, true_labels),
    )
    vertices, classes = (
        np.array(list(true_labels)),
        np.unique(list(true_labels.values()), return_inverse=True)[1],
    )
    true_labels = dict(zip(vertices.tolist(), classes.tolist(), strict=True))
    baseline = graphlearning.ssl.poisson(
        scipy.sparse.csr_matrix(nx.to_scipy_sparse_array(graph, vertices))
    )
    scores = []
    for seed in seeds:
        seed_labels = draw_labels(true_labels, labels_per_class, seed)
        is_labeled = np.isin(vertices, list(seed_labels))
        run_hitspark, run_baseline = (
            partial(loaded_graph.label, labels=seed_labels),
            partial(baseline.fit_predict, np.flatnonzero(is_labeled), classes[is_labeled]),
        )
        tables = run_hitspark(), run_hitspark(method="hitting")
        predictions = [
            rows.set_index("vertex").label.reindex(vertices).to_numpy() for rows in tables
        ]
        accuracies = [
            np.mean((labels == classes)[~is_labeled]) for labels in (*predictions, run_baseline())
        ]
        scores.append([*accuracies, *measure_median_seconds(run_hitspark, run_baseline)])
    return np.mean(scores, axis=0)


def main():
    logging.getLogger("hitspark").setLevel(
        logging.ERROR
    )  # each call warns about the small components
    if not (data_directory := find_data_file("")):
        return
    print_row = start_table(
        "Graph", "Labels per class", "`poisson`", "`hitting`", "graphlearning", "Time ratio"
    )
    for name, load in {
        "Cora": load_labeled_cora,
        "email-Eu-core": load_labeled_email,
        "95% and 5%": generate_imbalanced_graph,
    }.items():
        for labels_per_class in (3, 20):
            *accuracies, hitspark_seconds, baseline_seconds = compare_methods(
                *load(data_directory), labels_per_class, range(100, 120)
            )
            print_row(
                name,
                labels_per_class,
                *(f"{accuracy:.3f}" for accuracy in accuracies),
                hitspark_seconds / baseline_seconds,
            )


if __name__ == "__main__":
    main()
