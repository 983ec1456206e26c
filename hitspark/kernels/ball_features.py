"""The features of a ball's members that change with the group's membership probabilities."""

from typing import NamedTuple

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel


class LinkValues(NamedTuple):
    """Three matrices on the links inside the balls, and their row sums."""

    indptr: np.ndarray  # of shape (members + 1,)
    indices: np.ndarray  # of shape (links,)
    values: np.ndarray  # of shape (links, 3): P, S and T of `compute_link_values`
    row_sums: np.ndarray  # of shape (3, members)


@compile_kernel
def compute_link_values(
    links: Csr, common_counts: np.ndarray, degree: np.ndarray, strength: np.ndarray
) -> LinkValues:
    """Return each link's transition probability P, alone and times two measures of its strength.

        P = weight / strength(u),   S = P (c + 2) / √((d(u) + 1) (d(v) + 1)),   T = P c / (d(u) - 1)

    Here c is the link's entry of `common_counts`, and d is `degree`. So S has the cosine similarity
    of the closed neighborhoods, and T's row sums are clustering coefficients. Modifies no argument.
    """
    indptr, indices, weights = links
    values, row_sums = np.empty((len(indices), 3)), np.empty((3, len(degree)))
    inverse_norms = 1 / np.sqrt(degree + 1)
    for row in range(len(degree)):
        inverse_strength, per_triangle = 1 / strength[row], 1 / max(degree[row] - 1, 1.0)
        p_sum = s_sum = t_sum = 0.0
        for link in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            p = weights[link] * inverse_strength
            s = p * (common_counts[link] + 2) * inverse_norms[row] * inverse_norms[indices[link]]
            t = p * common_counts[link] * per_triangle
            values[link, 0], values[link, 1], values[link, 2] = p, s, t
            p_sum, s_sum, t_sum = p_sum + p, s_sum + s, t_sum + t
        row_sums[0, row], row_sums[1, row], row_sums[2, row] = p_sum, s_sum, t_sum
    return LinkValues(indptr, indices, values, row_sums)


@compile_kernel(inline=True, allocates=False)
def _multiply_row(links: LinkValues, row: int, x: np.ndarray) -> float:
    """Return the entry `row` of P x."""
    total = 0.0
    for link in range(np.uint64(links.indptr[row]), np.uint64(links.indptr[row + 1])):
        total += links.values[link, 0] * x[np.uint32(links.indices[link])]
    return total


@compile_kernel(allocates=False)
def write_group_features(
    links: LinkValues,
    ball_starts: np.ndarray,
    degree: np.ndarray,
    total_similarity: np.ndarray,
    belief: np.ndarray,
    features: np.ndarray,
) -> None:
    """Write a row of `features` for each of `GROUP_FEATURES`, from the probabilities b in `belief`.

        size = Σ b over the ball,   share = P b,   cover = min(share d / max(size - b, 1), 2),
        tight_share = S b / total_similarity,   second_share = P share,   triangles = T b.

    A group's feature is the mean over its ball, weighted by b. `ball_starts` has shape
    (balls + 1,), `features` (11, members or more), and the other arrays (members,).
    """
    shares = features[2]
    for ball in range(len(ball_starts) - 1):
        members = range(np.uint64(ball_starts[ball]), np.uint64(ball_starts[ball + 1]))
        size = group_share = group_cover = group_tight_share = 0.0
        for row in members:
            size += belief[row]
        for row in members:
            share = similarity = triangles = 0.0
            for link in range(np.uint64(links.indptr[row]), np.uint64(links.indptr[row + 1])):
                neighbor_belief = belief[np.uint32(links.indices[link])]
                share += links.values[link, 0] * neighbor_belief
                similarity += links.values[link, 1] * neighbor_belief
                triangles += links.values[link, 2] * neighbor_belief
            root_cover = np.sqrt(min(share * degree[row] / max(size - belief[row], 1.0), 2.0))
            tight_share = similarity / total_similarity[row]
            group_share += belief[row] * share
            group_cover += belief[row] * root_cover
            group_tight_share += belief[row] * tight_share
            features[0, row] = belief[row]
            shares[row] = share
            features[3, row] = root_cover
            features[4, row] = tight_share
            features[10, row] = triangles
        log_size = np.log(size)
        for row in members:
            features[1, row] = log_size
            features[5, row] = group_share / size
            features[6, row] = group_cover / size
            features[7, row] = group_tight_share / size
            features[8, row] = np.log(1 + shares[row] * degree[row])
            features[9, row] = _multiply_row(links, row, shares)


# The rows that `write_group_features` writes, by their names in data/local_groups.json.
GROUP_FEATURES = (
    *("belief", "log_size", "share", "root_cover", "tight_share"),
    *("group_share", "group_root_cover", "group_tight_share"),
    *("log_links", "second_share", "triangles"),
)
