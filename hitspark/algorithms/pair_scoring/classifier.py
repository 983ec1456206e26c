"""A link classifier: logistic regression on random-walk features of a pair's two endpoints.

This is the meta-learner of Sarkar's thesis, for pairs. Its inputs x are the logarithms of the
features in `kernels/pair_features.py`, and the log-odds are quadratic in them:

    z = Σ_(i <= j) w_ij x_i x_j,   where x_0 = 1.

The examples are links, each hidden while its features are computed, and as many random pairs. Every
pair belongs to a fold, and is scored by weights that were fitted without that fold. So a known link
affects neither its features nor its weights, and the examples' scores are cross-validated.

Hiding a leaf's link isolates the leaf. A link that is really missing can have such an endpoint only
if the graph keeps its isolated vertices, which an edge list does not. Otherwise the example is
excluded from the backtest, and is balanced in the fit by a control: a random pair in which the same
endpoint is made isolated.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hitspark.algorithms.evaluation.metrics import compute_binary_auc
from hitspark.algorithms.evaluation.sides import Side, find_sides
from hitspark.algorithms.logistic import fit_logistic_folds
from hitspark.algorithms.pair_scoring.scorer import PairBatch, PairScorer
from hitspark.engine.operator import Operator
from hitspark.engine.plans import BroadcastRequirement, Plan
from hitspark.errors import format_count
from hitspark.kernels import pair_features as kernels
from hitspark.kernels.hashing import hash_rows
from hitspark.kernels.jit import as_read_only
from hitspark.logs import log, log_warning, record_metadata
from hitspark.runners.protocol import ProgressCounter, run_tasks
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block
from hitspark.store.store import Store

CLASSIFIER = "classifier"
CLASSIFIER_REQUIREMENT = BroadcastRequirement(CLASSIFIER, "choose other measures")

_MIN_TRAINING_LINKS = 100  # fewer cause a warning
_PAIRS_PER_BATCH = 1 << 16
_SCORE_DECIMALS = 4  # the features are only float32
# The first inputs are the meeting probabilities, one for each walk length.
_MEETING_INPUT_COUNT = kernels.PAIR_FEATURE_COUNT - kernels.MEETING_PROBABILITIES
# These hyperparameters were selected on the first three splits of USAir, NS, Power and Yeast.
_FOLD_COUNT = 8
_EXAMPLES_PER_CLASS = 6000
_RIDGE = 3.0
# Offsets that are added before a logarithm, so that smaller values count as 0.
_MEETING_FLOOR = 0.01  # relative to the meeting probability of a random pair
_RETURN_FLOOR = 1e-3
# One step of a walk may read _WORK_BUDGET / arc_count arcs, clipped to these limits.
_WORK_BUDGET, _MIN_ARC_BUDGET, _MAX_ARC_BUDGET = 1e9, 300, 20_000
_PRIOR_WEIGHT = 0.3  # the prior's weight for each meeting probability
# The number of isolated vertices per leaf at which a graph is assumed to keep all of them. Removing
# a tenth of the edges gives about this ratio.
_FULL_ISOLATED_RATIO = 0.1


class ClassifierBacktest(NamedTuple):
    """The AUC of the classifier and of two baselines. The field names are run-record keys."""

    links: int  # the number of hidden links
    auc: float
    common_neighbors: float
    degrees: float  # the product of the endpoints' degrees


@dataclass(frozen=True)
class _FeatureExtractor:
    """Computes the features of pairs in one graph."""

    store: Store
    first_side: range | None  # None unless the graph is bipartite

    def compute_raw_features(self, pairs: PairBatch) -> tuple[np.ndarray, np.ndarray]:
        """Return the kernel's features, of shape (features, pairs), and which pairs are linked."""
        store = self.store
        arcs = get_adjacency(Block(store))
        arc_budget = int(
            np.clip(_WORK_BUDGET / max(store.arc_count, 1), _MIN_ARC_BUDGET, _MAX_ARC_BUDGET)
        )
        with store.cache.acquire_workspace(
            "pair-features", partial(kernels.allocate_feature_workspace, arcs)
        ) as workspace:
            raw_features, is_linked = kernels.compute_walk_features(
                arcs, arc_budget, workspace, *map(as_read_only, pairs)
            )
        return np.ascontiguousarray(raw_features.T), is_linked

    def compute_inputs(self, pairs: PairBatch, raw_features: np.ndarray) -> np.ndarray:
        """Return the regression's inputs, of shape (inputs, pairs)."""
        # An endpoint's rows are its degree, its neighbors' mean degree and 3 return probabilities.
        source = raw_features[: kernels.COMMON_NEIGHBORS : 2]
        target = raw_features[1 : kernels.COMMON_NEIGHBORS : 2]
        # Ordering the endpoints by side, or else by degree, makes the score symmetric.
        if self.first_side:
            is_swapped = pairs.sources > pairs.targets
        else:
            is_tied = source[0] == target[0]
            is_swapped = np.where(is_tied, source[1] > target[1], source[0] > target[0])
        endpoints = np.where(is_swapped, [target, source], [source, target])
        meeting_probabilities = raw_features[kernels.MEETING_PROBABILITIES :]
        inputs = [
            np.log(meeting_probabilities * self.store.arc_count + _MEETING_FLOOR),
            np.log1p(raw_features[kernels.COMMON_NEIGHBORS : kernels.MEETING_PROBABILITIES]),
            *np.log1p(endpoints[:, :2]),
            *np.log(endpoints[:, 2:] + _RETURN_FLOOR),
            endpoints[:, 0] == 0,  # whether each endpoint is isolated
        ]
        return np.vstack(inputs)


@dataclass(frozen=True)
class PairClassifier:
    """The fitted classifier. It is pickled into tasks."""

    extractor: _FeatureExtractor
    mean: np.ndarray  # of each input, subtracted before the products are formed
    weights: np.ndarray  # upper triangular, of shape (folds, inputs + 1, inputs + 1)
    random_seed: int

    def score_batch(
        self, _: Operator, pairs: PairBatch, progress: ProgressCounter
    ) -> list[np.ndarray]:
        """Return one column: the log-odds that each of `pairs` is a link."""
        scores = np.empty(len(pairs.sources))
        order = np.argsort(pairs.sources, kind="stable")
        for start in range(0, len(order), _PAIRS_PER_BATCH):
            rows = order[start : start + _PAIRS_PER_BATCH]
            batch = pairs.take_rows(rows)
            raw_features = self.extractor.compute_raw_features(batch)[0]
            inputs = self.extractor.compute_inputs(batch, raw_features)
            scores[rows] = self.compute_log_odds(inputs, _assign_folds(batch, self.random_seed))
            progress.add(len(rows))
        return [scores.round(_SCORE_DECIMALS)]

    def compute_log_odds(self, inputs: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """Return each pair's z by the weights of its fold. `inputs` has shape (inputs, pairs)."""
        rows = np.column_stack([inputs.T - self.mean, np.ones(len(folds))])
        log_odds = np.empty(len(folds))
        for fold, weights in enumerate(self.weights):
            fold_rows = rows[folds == fold]
            log_odds[folds == fold] = np.einsum("pi,pi->p", fold_rows @ weights, fold_rows)
        return log_odds


def create_classifier_scorer(plan: Plan, random_seed: int) -> PairScorer:
    """Fit the classifier, log its backtest, and return its scorer.

    `plan` must be on the graph without weights or directions. The fit is cached with that store.
    """
    store = plan.store

    def fit_in_task() -> tuple[PairClassifier, ClassifierBacktest]:
        side = find_sides(plan.runner, store)[0]
        return run_tasks(plan.runner, [random_seed], partial(_fit_classifier, store, side))[0]

    classifier, backtest = store.cache.get_or_create(f"classifier-{random_seed}", fit_in_task)
    record_metadata(classifier=backtest._asdict())
    if backtest.links < _MIN_TRAINING_LINKS:
        log_warning(
            "too-few-examples",
            f"the graph has only {format_count(backtest.links, 'link')} for {CLASSIFIER} to learn "
            "from, so its scores are noisy; an unfitted measure such as katz may do better",
        )
    log.info(
        f"{CLASSIFIER} was cross-validated on {format_count(backtest.links, 'hidden link')} "
        f"against random pairs, with an AUC of {backtest.auc:.3f}; common neighbors have "
        f"{backtest.common_neighbors:.3f}, and the product of the degrees {backtest.degrees:.3f}"
    )
    return PairScorer([CLASSIFIER], store, classifier.score_batch)


def _assign_folds(pairs: PairBatch, random_seed: int) -> np.ndarray:
    """Return each pair's fold, from a hash that ignores the order of its endpoints."""
    seeds = np.full(len(pairs.sources), random_seed)
    return hash_rows(seeds, np.minimum(*pairs), np.maximum(*pairs)) % np.uint64(_FOLD_COUNT)


def _sample_examples(store: Store, side: Side, random_seed: int) -> tuple[PairBatch, PairBatch]:
    """Return a sample of distinct links and a sample of random pairs, without self loops."""
    indptr, neighbors, _ = get_adjacency(Block(store))
    rng = np.random.default_rng(random_seed)
    sample_size = min(len(neighbors), 2 * _EXAMPLES_PER_CLASS)  # only one direction is kept
    arcs = np.sort(rng.choice(len(neighbors), sample_size, replace=False))
    links = PairBatch(indptr.searchsorted(arcs, side="right") - 1, neighbors[arcs].astype(np.int64))
    sources, targets = (
        rng.integers(vertices.start, vertices.stop, _EXAMPLES_PER_CLASS)
        for vertices in (side.query_vertices, side.candidates)
    )
    random_pairs = PairBatch(sources, targets).take_rows(sources != targets)
    return links.take_rows(links.sources < links.targets), random_pairs


class _TrainingSet(NamedTuple):
    """The examples of a fit. The last axis of every array has one entry per example."""

    pairs: PairBatch
    raw_features: np.ndarray  # of shape (features, examples)
    is_link: np.ndarray
    in_backtest: np.ndarray


def _estimate_retention(store: Store, vertices: range) -> float:
    """Return the probability that one of `vertices` stays in the graph without its last link."""
    degrees = Block(store).out_degree[vertices.start : vertices.stop]
    leaf_count = max(int(np.count_nonzero(degrees == 1)), 1)
    return min(int(np.count_nonzero(degrees == 0)) / (_FULL_ISOLATED_RATIO * leaf_count), 1)


def _build_training_set(extractor: _FeatureExtractor, side: Side, random_seed: int) -> _TrainingSet:
    """Return hidden links, unlinked random pairs, and a control for each link that drops a vertex.

    A link drops an endpoint if hiding it isolates the endpoint, and the graph would then omit that.
    """
    links, random_pairs = _sample_examples(extractor.store, side, random_seed)
    link_features, _ = extractor.compute_raw_features(links)
    random_features, is_linked = extractor.compute_raw_features(random_pairs)
    random_pairs = random_pairs.take_rows(~is_linked)
    random_features = random_features[:, ~is_linked]

    degree_rows = slice(kernels.DEGREE, kernels.DEGREE + 2)
    rng = np.random.default_rng([random_seed, 1])
    retention = [
        [_estimate_retention(extractor.store, vertices)]
        for vertices in (side.query_vertices, side.candidates)
    ]
    is_isolated = link_features[degree_rows] == 0  # of shape (2 endpoints, links)
    drops_vertex = (is_isolated & (rng.random(is_isolated.shape) >= retention)).any(axis=0)

    # A control copies a random pair, and zeroes the features that an isolated endpoint would lack.
    templates = np.flatnonzero(random_features[degree_rows].all(axis=0))
    control_count = int(drops_vertex.sum()) if len(templates) else 0
    control_indices = np.resize(templates, control_count)
    control_features = random_features[:, control_indices]
    control_features[kernels.COMMON_NEIGHBORS :] = 0
    for endpoint, mask in enumerate(is_isolated[:, drops_vertex][:, :control_count]):
        control_features[endpoint : kernels.COMMON_NEIGHBORS : 2, mask] = 0

    groups = links, random_pairs, random_pairs.take_rows(control_indices)
    sizes = [len(group.sources) for group in groups]
    return _TrainingSet(
        PairBatch(*map(np.concatenate, zip(*groups, strict=True))),
        np.hstack([link_features, random_features, control_features]),
        is_link=np.repeat([True, False, False], sizes),
        in_backtest=np.append(~drops_vertex, np.repeat([True, False], sizes[1:])),
    )


def _fit_classifier(
    store: Store, side: Side, random_seed: int
) -> tuple[PairClassifier, ClassifierBacktest]:
    """Return the classifier and its backtest. With too few examples, the weights are the prior."""
    extractor = _FeatureExtractor(store, side.query_vertices if side.name else None)
    pairs, raw_features, is_link, in_backtest = _build_training_set(extractor, side, random_seed)
    inputs = extractor.compute_inputs(pairs, raw_features)
    folds = _assign_folds(pairs, random_seed)

    size = len(inputs) + 1  # the last is the constant 1
    mean = inputs.mean(axis=1) if len(folds) else np.zeros(size - 1)
    prior = np.zeros((size, size))
    prior[:_MEETING_INPUT_COUNT, -1] = _PRIOR_WEIGHT
    weights = np.repeat(prior[None], _FOLD_COUNT, axis=0)
    link_count = int((is_link & in_backtest).sum())
    is_random = ~is_link & in_backtest
    if min(is_link.sum(), is_random.sum()) >= _FOLD_COUNT:
        rows, columns = np.triu_indices(size)
        centered = np.vstack([inputs - mean[:, None], np.ones(len(folds))])
        products = centered[rows[:-1]] * centered[columns[:-1]]  # the last would be the intercept
        sample_weights = np.where(is_random, link_count / is_random.sum(), 1)  # balances classes
        weights[:, rows, columns] = fit_logistic_folds(
            products, is_link, sample_weights, folds, _FOLD_COUNT, _RIDGE, prior[rows, columns]
        )
    classifier = PairClassifier(extractor, mean, weights, random_seed)

    def compute_backtest_auc(scores: np.ndarray) -> float:
        return round(compute_binary_auc(scores[in_backtest], is_link[in_backtest]), 4)

    log_common_neighbors, log_degree, _, log_other_degree = inputs[_MEETING_INPUT_COUNT:][:4]
    return classifier, ClassifierBacktest(
        links=link_count,
        auc=compute_backtest_auc(classifier.compute_log_odds(inputs, folds)),
        common_neighbors=compute_backtest_auc(log_common_neighbors),
        degrees=compute_backtest_auc(log_degree + log_other_degree),
    )
