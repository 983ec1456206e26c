"""The fixed screening measures and the classifier's inputs, as functions of the features."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from hitspark.algorithms.screening.contributions import ACTIVITY, CLOSENESS, TRUSTED
from hitspark.algorithms.screening.features import FEATURE_STEPS, Features, get_pagerank_step_weight

# Measure names, as they appear in the log and the run record.
DEGREE_MEASURE = "degree alone"
BLEND = "the blend"
CLASSIFIER_MEASURE = "the fitted mix"
AGAINST_TRUSTED = "the blend against the trusted"

# The constants in the formula of `_compute_blend`.
_FIRST_STEP_DISCOUNT = 0.9
_NEAR_FLOOR = 0.3
_NEAR_POWER = 0.6
_DEGREE_POWER = 0.2
# Offsets added before a logarithm, as fractions of the typical value. They were selected on
# Tolokers, Cora and email-Eu-core.
_FEATURE_FLOOR = 0.05
_SCORE_FLOOR = 1e-3
_INTERACTION_FEATURES = ("pagerank", "step_2", "step_4")  # also multiplied by the log-degree


@dataclass(frozen=True)
class ScreeningMeasures:
    """Computes scores from features, which it normalizes by their means over the graph."""

    feature_means: dict[str, float]
    vertex_count: int
    is_directed: bool

    @property
    def has_trusted(self) -> bool:
        """Whether there are features for trusted vertices."""
        return "trusted_to" in self.feature_means

    @property
    def default_measure(self) -> str:
        """The measure that is used unless the backtest shows another to be better."""
        return AGAINST_TRUSTED if self.has_trusted else BLEND

    def normalize_feature(self, features: Features, name: str) -> np.ndarray:
        """Return the feature `name` divided by its mean, or for a walk by its stationary value."""
        if "step" in name or "pagerank" in name:
            return features[name] * (self.feature_means["degree"] * self.vertex_count)
        return features[name] / (self.feature_means[name] or 1)

    def replace_with_means(self, features: Features, retained_factors: Collection[str]) -> Features:
        """Return `features` with the means in the columns of factors not in `retained_factors`.

        A walk from the seeds visits a vertex in proportion to its degree, so only the ratio of a
        `from` column to the degree belongs to that column's factor.
        """
        size = len(features["degree"])
        replaced = {
            name: features[name] if _get_factor(name) in retained_factors else np.full(size, mean)
            for name, mean in self.feature_means.items()
        }
        for name in replaced.keys() & {"from", "trusted_from"}:
            is_retained = _get_factor(name) in retained_factors
            degree = features["degree"] if is_retained else self.feature_means["degree"]
            replaced[name] = replaced[name] * (replaced["degree"] / np.where(degree > 0, degree, 1))
        return replaced

    def compute_scores(self, features: Features) -> dict[str, np.ndarray]:
        """Return each measure's scores by name, including the classifier's if `features` has it."""
        pagerank = self.normalize_feature(features, "pagerank")
        scores = {
            DEGREE_MEASURE: features["degree"],
            "PageRank": features["pagerank"] * features["degree"],
            "PageRank over degree": pagerank,
            "the hitting time to the seeds": features["to"],
            "the hitting time from the seeds": features["from"],
            BLEND: self._compute_blend(features),
        }
        if self.has_trusted:
            total = pagerank + self.normalize_feature(features, "trusted_pagerank")
            scores[AGAINST_TRUSTED] = scores[BLEND] * pagerank / np.where(total > 0, total, 1)
        if CLASSIFIER_MEASURE in features:
            scores[CLASSIFIER_MEASURE] = features[CLASSIFIER_MEASURE]
        return scores

    def _compute_blend(self, features: Features) -> np.ndarray:
        """Return a geometric mean of the proximity from the seeds and to them.

            sqrt((pagerank - 0.9 * its first step) * (near + 0.3)^0.6 * degree^0.2)

        The features are normalized. A single link to a seed may be noise, so the first step is
        discounted, and a higher degree counts slightly more.
        """
        first_step = (
            _FIRST_STEP_DISCOUNT
            * get_pagerank_step_weight(1)
            * self.normalize_feature(features, "step_1")
        )
        from_seeds = self.normalize_feature(features, "pagerank") - first_step
        to_seeds = (self.normalize_feature(features, "near") + _NEAR_FLOOR) ** _NEAR_POWER
        degree = self.normalize_feature(features, "degree")
        return np.sqrt(from_seeds * to_seeds * degree**_DEGREE_POWER)

    def build_classifier_inputs(self, features: Features) -> np.ndarray:
        """Return inputs of shape (inputs, vertices). The first is the default measure's log."""
        log_score = np.log(self.compute_scores(features)[self.default_measure] + _SCORE_FLOOR)
        log_degree = np.log(self.normalize_feature(features, "degree") + _SCORE_FLOOR)
        rows = [log_score, log_degree, log_degree**2]
        names = ["pagerank", "near", *(f"step_{step}" for step in FEATURE_STEPS)]
        if self.is_directed:
            names += ["to", "from"]
        for prefix in ["", "trusted_"] if self.has_trusted else [""]:
            logarithms = {
                name: np.log(self.normalize_feature(features, prefix + name) + _FEATURE_FLOOR)
                for name in names
            }
            rows += logarithms.values()
            rows += [log_degree * logarithms[name] for name in _INTERACTION_FEATURES]
        if self.is_directed:
            rows.append(features["out"] / np.where(features["degree"] > 0, features["degree"], 1))
        return np.array(rows)


def _get_factor(name: str) -> str:
    """Return the contribution factor that the feature `name` belongs to."""
    if name in ("degree", "out"):
        return ACTIVITY
    return TRUSTED if name.startswith("trusted_") else CLOSENESS
