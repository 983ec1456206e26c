"""The local method's pretrained networks, and the features that they take.

`python -m benchmarks.fit_local` trains the networks. `data/local_groups.json` has their weights,
the names of their features, and the training graphs.
"""

import json
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hitspark.algorithms.expansion.balls import Balls
from hitspark.errors import HitsparkError
from hitspark.kernels.ball_features import GROUP_FEATURES, compute_link_values, write_group_features
from hitspark.kernels.csr import Csr
from hitspark.kernels.mlp import UNITS_PER_PASS, compute_mlp_logits
from hitspark.kernels.simd import LANES

_HORIZON = 6  # of the truncated hitting time that is a feature
_DEFAULT_DEGREE = 12  # assumed for a neighbor outside the ball
_MAX_LOGIT = 30  # keeps probabilities strictly between 0 and 1


class BallFeatures:
    """The networks' input, of which only `GROUP_FEATURES` change between rounds."""

    def __init__(self, balls: Balls) -> None:
        self.balls = balls
        self.degree = degree = np.maximum(balls.degree, 1.0)
        self._links = compute_link_values(
            Csr.from_scipy(balls.weights), balls.common_neighbor_counts, degree, balls.strength
        )
        self.transition_matrix = self.build_link_matrix(self._links.values[:, 0].copy())
        inside_fraction, inside_similarity, self.clustering = self._links.row_sums
        outside_fraction = np.maximum(1 - inside_fraction, 0)
        self._total_similarity = inside_similarity + outside_fraction * 2 / np.sqrt(
            (degree + 1) * _DEFAULT_DEGREE
        )
        seed_features = self._compute_seed_features(balls.is_seed.astype(float), outside_fraction)
        self.names = (*seed_features, *GROUP_FEATURES)
        self._matrix = np.empty((len(self.names), len(degree) + -len(degree) % LANES))
        self._matrix[:, len(degree) :] = 0
        np.stack(
            list(seed_features.values()), out=self._matrix[: len(seed_features), : len(degree)]
        )

    def build_link_matrix(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """Return a matrix with the sparsity pattern of the balls' links, and `values` as data."""
        links = self.balls.weights
        return scipy.sparse.csr_array((values, links.indices, links.indptr), shape=links.shape)

    def _compute_seed_features(
        self, seeds: np.ndarray, outside_fraction: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the features that depend only on the 0/1 vector `seeds` and the ball's links."""
        sum_per_ball = self.balls.sum_per_ball
        degree = self.degree
        clustering = self.clustering
        seed_count = sum_per_ball(seeds)
        closeness = self.transition_matrix @ seeds  # the horizon minus the truncated hitting time
        seed_links = degree * closeness
        seed_rows = np.flatnonzero(self.balls.is_seed)
        for step in range(2, _HORIZON):
            closeness[seed_rows] = step
            closeness = self.transition_matrix @ closeness
        closeness[seed_rows] = _HORIZON
        # The neighbors that a vertex has in common with the seeds.
        common_neighbors = degree * (self.transition_matrix @ (seed_links + seeds)) + seed_links
        seed_degree = sum_per_ball(seeds * degree) / seed_count
        seed_overlap = sum_per_ball(seeds * np.maximum(common_neighbors - degree, 0))
        density = np.minimum(seed_links / np.maximum(seed_count - 1, 1), 2)
        return {
            "log_closeness": np.log(closeness / _HORIZON + 1e-3),
            "seeds_linked": np.minimum(seed_links / seed_count, 2),
            "seeds_cosine": np.sqrt(
                common_neighbors / seed_count / np.sqrt((degree + 1) * (seed_degree + 1))
            ),
            "log_degree": np.log(degree),
            "clustering": clustering,
            "share_outside": outside_fraction,
            "inverse_seeds": 1 / seed_count,
            "log_seed_degree": np.log(seed_degree),
            "seed_clustering": sum_per_ball(seeds * clustering) / seed_count,
            "seed_density": sum_per_ball(seeds * density) / seed_count,
            "seed_overlap": np.sqrt(seed_overlap / seed_count**2 / (seed_degree + 1)),
        }

    def compute_features(self, belief: np.ndarray) -> np.ndarray:
        """Return all features, given each member's membership probability `belief`.

        The shape is (`names`, members padded to a multiple of LANES). The next call overwrites it.
        """
        group_features = self._matrix[-len(GROUP_FEATURES) :]
        write_group_features(
            self._links,
            self.balls.starts,
            self.degree,
            self._total_similarity,
            belief,
            group_features,
        )
        return self._matrix


class MembershipNetwork(NamedTuple):
    """One round's fitted network, which has a single hidden layer."""

    feature_names: tuple[str, ...]
    hidden_weights: np.ndarray  # of shape (features + 1, units), with the biases last
    output_weights: np.ndarray  # of shape (units + 1,)

    def predict_belief(self, features: BallFeatures, belief: np.ndarray) -> np.ndarray:
        """Return each ball member's probability after this round, from that before it."""
        if features.names != self.feature_names:
            raise HitsparkError(
                "local_groups.json was fitted to other features; reinstall hitspark"
            )
        assert self.hidden_weights.shape[1] % UNITS_PER_PASS == 0
        logits = compute_mlp_logits(
            features.compute_features(belief), self.hidden_weights, self.output_weights
        )[: len(belief)]
        probabilities = 1 / (1 + np.exp(-np.clip(logits, -_MAX_LOGIT, _MAX_LOGIT)))
        return np.maximum(probabilities, features.balls.is_seed)


@cache
def load_networks() -> list[MembershipNetwork]:
    """Return the pretrained network of each round, from the package's data file."""
    fitted = json.loads((resources.files("hitspark") / "data/local_groups.json").read_text())
    names = tuple(fitted["features"])
    return [
        MembershipNetwork(
            names, np.array(round_weights["hidden"]), np.array(round_weights["output"])
        )
        for round_weights in fitted["rounds"]
    ]
