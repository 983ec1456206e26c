"""Slowly mixing graphs, as weighted adjacency matrices of their largest strong component."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import Delaunay, KDTree


def keep_largest_component(adjacency):
    labels = connected_components(adjacency, connection="strong")[1]
    vertices = np.flatnonzero(labels == np.bincount(labels).argmax())
    return scipy.sparse.csr_array(adjacency)[vertices][:, vertices]


def build_adjacency(sources, targets, weights=None):
    vertex_count = max(sources.max(), targets.max()) + 1
    weights = np.ones(len(sources)) if weights is None else weights
    return scipy.sparse.csr_array((weights, (sources, targets)), (vertex_count, vertex_count))


def symmetrize_adjacency(adjacency):
    return adjacency.maximum(adjacency.T).tocsr()


def generate_grid(side, log_weight_stddev=0, dimensions=2):
    """Return a lattice with the weights exp(log_weight_stddev * z), for normal z."""
    vertices = np.arange(side**dimensions).reshape([side] * dimensions)
    axes = [np.moveaxis(vertices, axis, 0) for axis in range(dimensions)]
    sources = np.concatenate([axis[:-1].ravel() for axis in axes])
    targets = np.concatenate([axis[1:].ravel() for axis in axes])
    weights = np.exp(np.random.default_rng(0).normal(0, log_weight_stddev, len(sources)))
    return symmetrize_adjacency(build_adjacency(sources, targets, weights))


def generate_roads(point_count, extra_fraction=0.15, dropped_arc_fraction=0):
    """Return the minimum spanning tree of random points, and some of their Delaunay edges."""
    rng = np.random.default_rng(0)
    points = rng.random((point_count, 2))
    indptr, targets = Delaunay(points).vertex_neighbor_vertices
    sources = np.arange(point_count).repeat(np.diff(indptr))
    lengths = np.linalg.norm(points[sources] - points[targets], axis=1)
    tree = minimum_spanning_tree(build_adjacency(sources, targets, lengths))
    is_extra = (sources < targets) & (rng.random(len(sources)) < extra_fraction)
    extras = scipy.sparse.csr_array(
        (lengths[is_extra], (sources[is_extra], targets[is_extra])), tree.shape
    )
    roads = symmetrize_adjacency(extras + tree)
    roads.data[:] = rng.random(roads.nnz) >= dropped_arc_fraction
    roads.eliminate_zeros()
    return keep_largest_component(roads)


def generate_knn(point_count, drift=None, neighbor_count=15, dimensions=5):
    """Return the nearest-neighbor graph of noisy points along a curve with four branches.

    With `drift`, arcs are directed, and have noisy weights that favor later points.
    """
    rng = np.random.default_rng(0)
    times = rng.random(point_count)
    directions = rng.normal(size=(5, dimensions))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    branches = directions[rng.integers(1, 5, point_count)]
    points = np.outer(np.minimum(times, 0.4), directions[0])
    points += np.maximum(times - 0.4, 0)[:, None] * branches + rng.normal(0, 0.02, points.shape)
    distances, targets = (
        a[:, 1:].ravel() for a in KDTree(points).query(points, neighbor_count + 1)
    )
    sources = np.arange(point_count).repeat(neighbor_count)
    if drift is None:
        return keep_largest_component(symmetrize_adjacency(build_adjacency(sources, targets)))
    alignment = np.tanh((times[targets] - times[sources]) / distances)
    weights = np.exp(drift * alignment + rng.normal(0, 0.5, len(sources)))
    return keep_largest_component(build_adjacency(sources, targets, weights))
