"""Graphs with ground-truth communities and the vertex ids 0 to n - 1."""

import gzip
from typing import NamedTuple

import networkit
import networkx as nx
import numpy as np
import pandas as pd

import hitspark
from benchmarks.graphs import read_labels
from benchmarks.harness import find_data_file


class CommunityGraph(NamedTuple):
    name: str
    edges: np.ndarray
    groups: list[np.ndarray]

    def load_graph(self):
        vertices = np.arange(self.edges.max() + 1)
        weights = np.repeat(
            [1.0, 0.0], [len(self.edges), len(vertices)]
        )  # 0 keeps isolated vertices
        src, dst = np.vstack([self.edges, np.c_[vertices, vertices]]).T
        edges = pd.DataFrame({"src": src, "dst": dst, "weight": weights})
        return hitspark.load_graph(edges, undirected=True)

    def to_networkit(self):
        graph = networkit.Graph(int(self.edges.max()) + 1)
        graph.addEdges(tuple(np.ascontiguousarray(self.edges.T, np.uint64)))
        return graph

    def filter_groups_by_size(self, min_size, max_size=10**9):
        return self._replace(groups=[g for g in self.groups if min_size <= len(g) <= max_size])


def _build_community_graph(name, graph, labels):
    vertex_ids = sorted(graph)
    index_by_id = {vertex_id: index for index, vertex_id in enumerate(vertex_ids)}
    edges = np.array([(index_by_id[a], index_by_id[b]) for a, b in nx.Graph(graph).edges if a != b])
    labels = np.array([labels[vertex_id] for vertex_id in vertex_ids])
    return CommunityGraph(
        name, edges, [np.flatnonzero(labels == label) for label in np.unique(labels)]
    )


def load_email():
    labels = read_labels(find_data_file("email-Eu-core-department-labels.txt.gz"))
    return _build_community_graph(
        "email-Eu-core", nx.read_edgelist(find_data_file("email-Eu-core.txt.gz")), labels
    )


def load_cora():
    labels = read_labels(find_data_file("cora.content.gz"))
    return _build_community_graph("Cora", nx.read_edgelist(find_data_file("cora.cites")), labels)


def load_football():
    graph = nx.Graph(nx.read_gml(find_data_file("football.gml")))
    return _build_community_graph("football", graph, dict(graph.nodes(data="value")))


def load_dblp():
    """Return com-dblp twice, with training and test halves of its groups of 8 to 200 vertices.

    A training group that has a vertex in common with a test group is dropped.
    """
    edges = np.loadtxt(find_data_file("com-dblp.ungraph.txt.gz"), int)
    ids, edges = np.unique(edges, return_inverse=True)
    with gzip.open(find_data_file("com-dblp.top5000.cmty.txt.gz"), "rt") as lines:
        groups = [np.searchsorted(ids, np.array(command.split(), int)) for command in lines]
    full_graph = CommunityGraph("com-dblp", edges.reshape(-1, 2), groups).filter_groups_by_size(
        8, 200
    )
    test_groups = full_graph.groups[1::2]
    test_counts = np.bincount(np.concatenate(test_groups), minlength=len(ids))
    training_groups = [group for group in full_graph.groups[::2] if not test_counts[group].any()]
    return full_graph._replace(groups=training_groups), full_graph._replace(groups=test_groups)


def generate_lfr(mixing, degree=25, max_degree=200, sizes=(30, 600), seed=7):
    networkit.setSeed(seed, False)
    generator = networkit.generators.LFRGenerator(5000)
    generator.generatePowerlawDegreeSequence(degree, max_degree, -2.5)
    generator.generatePowerlawCommunitySizeSequence(*sizes, -1.5)
    generator.setMu(mixing)
    generator.run()
    graph, labels = nx.Graph(generator.getGraph().iterEdges()), generator.getPartition().getVector()
    return _build_community_graph(f"LFR, mixing {mixing}", graph, labels)


def generate_community_ring():
    probabilities = np.eye(16) * 0.15 + (np.eye(16, k=1) + np.eye(16, k=15)) * 0.03 + 0.001
    graph = nx.stochastic_block_model([80] * 16, np.maximum(probabilities, probabilities.T), seed=7)
    return _build_community_graph("ring of groups", graph, dict(graph.nodes(data="block")))


def generate_random_communities(rng):
    """Generate a graph with random group count, sizes, density, clustering and mixing."""
    median_size, mixing = 6 * 14 ** rng.random(), 0.5 * rng.random() ** 1.5
    sizes = np.maximum(
        median_size * rng.lognormal(0, 0.5 * rng.random(), int(2 * 50 ** rng.random())), 5
    )
    labels = np.repeat(np.arange(len(sizes)), sizes.astype(int))
    edges_per_vertex, triangle_probability, is_uniform = (
        2 * 6 ** rng.random(),
        rng.random(),
        rng.random() < 0.5,
    )
    graph = nx.empty_graph(len(labels))
    for label, size in enumerate(sizes.astype(int).tolist()):
        seed, attachment_count = (
            int(rng.integers(1 << 30)),
            max(2, round(min(edges_per_vertex, size / 2))),
        )
        if is_uniform:
            group = nx.gnp_random_graph(size, 2 * attachment_count / size, seed)
        else:
            group = nx.powerlaw_cluster_graph(size, attachment_count, triangle_probability, seed)
        graph.add_edges_from((np.array(group.edges) + np.searchsorted(labels, label)).tolist())
    endpoints = np.array(graph.edges).ravel()
    src = rng.choice(endpoints, int(len(endpoints) / 2 * mixing / (1 - mixing)))
    nearby_vertices = np.searchsorted(labels, labels[src] + 1) + rng.integers(
        int(2 * median_size), size=len(src)
    )
    dst = np.where(
        rng.random(len(src)) < rng.random(),
        nearby_vertices % len(labels),
        rng.choice(endpoints, len(src)),
    )
    graph.add_edges_from(zip(src.tolist(), dst.tolist(), strict=True))
    graph.add_edge(0, len(labels) - 1)
    return _build_community_graph("random groups", graph, labels)


def compute_f1(actual, expected, seeds):
    actual, expected = set(actual) - set(seeds), set(expected) - set(seeds)
    return 2 * len(actual & expected) / (len(actual) + len(expected))
