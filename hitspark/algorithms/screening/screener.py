"""The screening job: compute features, select a measure, and rank every vertex by it."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from hitspark.algorithms.screening import snapshots
from hitspark.algorithms.screening.backtest import (
    Backtest,
    count_higher_and_tied,
    evaluate_measures,
)
from hitspark.algorithms.screening.classifier import (
    CLASSIFIER_FOLD_COUNT,
    SeedClassifier,
    fit_seed_classifier,
)
from hitspark.algorithms.screening.contributions import (
    ACTIVITY,
    CLOSENESS,
    MAIN_FACTOR,
    TRUSTED,
    build_contribution_columns,
    compute_contributions,
    list_contribution_columns,
)
from hitspark.algorithms.screening.features import Features, compute_features, count_feature_steps
from hitspark.algorithms.screening.folds import MIN_BACKTEST_SEEDS, SeedFolds, draw_uniform
from hitspark.algorithms.screening.measures import CLASSIFIER_MEASURE, ScreeningMeasures
from hitspark.algorithms.screening.walk_forward import WalkForwardScores
from hitspark.engine.jobs import Job, run_job
from hitspark.engine.operator import DistributedState, Operator
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries, VertexSubset, build_subset_mask, is_in_subset
from hitspark.engine.ranking import ValueRanking
from hitspark.engine.results import Result
from hitspark.engine.sorting import rank_across_blocks
from hitspark.ids import TEXT
from hitspark.runners.reports import collect_reports, send_report
from hitspark.store.blocks import Block

# The classifier samples this many vertices uniformly, and as many by PageRank over degree.
_SAMPLE_SIZE = 8000
_SAMPLE_STREAM, _CLASSIFIER_FOLD_STREAM = 1, 2  # for `draw_uniform`
_FEATURE_COLUMNS = ("hitting_to", "hitting_from", "pagerank", "pagerank_over_degree")


@dataclass(frozen=True)
class Screener:
    """The inputs and options of one screening run. It is pickled into tasks."""

    seeds: SeedFolds
    trusted: SeedFolds | None
    horizon: int
    random_seed: int
    ranking: ValueRanking  # selects the result's rows
    avoided: np.ndarray  # the vertices at which walks end
    candidates: VertexSubset | None  # the vertices that could be seeds, if not all
    walk_forward_scores: WalkForwardScores | None = None  # if set, no measure is selected here

    def run(self, plan: Plan, queries: Queries) -> tuple[Result, Backtest]:
        """Return the ranked vertices and the backtest."""
        flags = ["is_seed", "is_trusted"] if self.trusted else ["is_seed"]
        features = [prefix + name for prefix in self._prefixes for name in _FEATURE_COLUMNS]
        # Maps each result column to its name in the blocks' tables.
        columns = {"vertex": "vertex", "rank": "place", "score": "value"}
        columns |= {name: name for name in (*flags, "degree", *features)}
        columns |= {name: name for name in list_contribution_columns(self._factors)}
        types = {"place": pa.int64(), MAIN_FACTOR: TEXT} | dict.fromkeys(flags, pa.bool_())
        is_directed = not plan.store.manifest.symmetric
        job = Job(
            method=self._rank_vertices,
            step_count=count_feature_steps(self.horizon, is_directed) * len(self._prefixes),
            ranking=self.ranking,
            columns=columns,
            select_rows=_select_all_rows,
            column_types=types,
            is_single_batch=True,
        )
        with collect_reports(Backtest) as backtests:
            return run_job(plan, queries, job), backtests[0]

    @property
    def _prefixes(self) -> list[str]:
        """The feature-name prefix of each seed set."""
        return ["", "trusted_"] if self.trusted else [""]

    @property
    def _factors(self) -> tuple[str, ...]:
        """The factors that a score is decomposed into."""
        if self.walk_forward_scores:
            return snapshots.FACTORS
        return (ACTIVITY, CLOSENESS, TRUSTED) if self.trusted else (ACTIVITY, CLOSENESS)

    def _rank_vertices(self, operator: Operator, _: Queries) -> DistributedState[pa.Table]:
        """Return each block's ranked result rows, and send the `Backtest` as a report."""
        vertex_count = operator.store.vertex_count
        seed_count = len(self.seeds.vertices)
        states = compute_features(operator, self.seeds, self.trusted, self.horizon, self.avoided)
        measures = ScreeningMeasures(
            _compute_feature_means(states, vertex_count),
            vertex_count,
            is_directed=not operator.store.manifest.symmetric,
        )
        backtest = Backtest(
            seed_count,
            measures.default_measure,
            metrics={},
            random_precision=1.0,
            is_significant=False,
        )
        classifier = None
        if 1 < seed_count < vertex_count and not self.walk_forward_scores:
            if seed_count >= MIN_BACKTEST_SEEDS:
                classifier = self._fit_classifier(states, measures)
                states = states.map(partial(self._add_classifier_scores, measures, classifier))
            backtest = self._run_backtest(states, measures)
        send_report(backtest)
        tables = states.convert_states(
            partial(self._build_table, measures, classifier, backtest.selected_measure)
        )
        return rank_across_blocks(tables, self.ranking.top)

    def _get_seed_mask(self, block: Block) -> np.ndarray:
        """Return whether each vertex of `block` is a seed."""
        return build_subset_mask(block, self.seeds.vertices)

    def _fit_classifier(
        self, states: DistributedState[Features], measures: ScreeningMeasures
    ) -> SeedClassifier:
        """Fit the classifier to a sample of every block's features."""
        sample = _concatenate_features(
            states.gather_results(partial(self._sample_training_rows, measures))
        )
        inputs = measures.build_classifier_inputs(sample)
        return fit_seed_classifier(inputs, sample["fold"], sample["is_seed"], sample["weight"])

    def _sample_training_rows(
        self, measures: ScreeningMeasures, block: Block, features: Features
    ) -> Features:
        """Return the features of the seeds and a sample, with `fold`, `is_seed` and `weight`.

        Vertices near the seeds are oversampled, since a uniform sample of a large graph would have
        few hard negatives.
        """
        proximity = features["pagerank"] / (measures.feature_means["pagerank"] or 1)
        probabilities = np.minimum(_SAMPLE_SIZE * (1 + proximity) / measures.vertex_count, 1)
        vertices = block.start + np.arange(block.size)
        is_seed = self._get_seed_mask(block)
        probabilities[is_seed] = 1
        draws = draw_uniform(self.random_seed, _SAMPLE_STREAM, vertices)
        rows = np.flatnonzero(draws < probabilities)
        return _take_rows(features, rows) | {
            "fold": self._assign_classifier_folds(vertices[rows]),
            "is_seed": is_seed[rows],
            "weight": 1 / probabilities[rows],
        }

    def _assign_classifier_folds(self, vertices: np.ndarray) -> np.ndarray:
        """Return the classifier's fold index for each of `vertices`."""
        draws = draw_uniform(self.random_seed, _CLASSIFIER_FOLD_STREAM, vertices)
        return (draws * CLASSIFIER_FOLD_COUNT).astype(int)

    def _add_classifier_scores(
        self,
        measures: ScreeningMeasures,
        classifier: SeedClassifier,
        block: Block,
        features: Features,
    ) -> None:
        """Store the classifier's probabilities in `features`, under CLASSIFIER_MEASURE."""
        folds = self._assign_classifier_folds(block.start + np.arange(block.size))
        features[CLASSIFIER_MEASURE] = classifier.predict_probabilities(
            measures.build_classifier_inputs(features), folds
        )

    def _run_backtest(
        self, states: DistributedState[Features], measures: ScreeningMeasures
    ) -> Backtest:
        """Rank the held-out seeds among the other vertices by every measure, and select one."""
        seed_features = states.gather_results(
            lambda block, features: _take_rows(features, self.seeds.get_block_rows(block))
        )
        seed_scores = measures.compute_scores(_concatenate_features(seed_features))
        block_results = states.gather_results(partial(self._count_ranks, measures, seed_scores))
        rank_counts, peer_rank_counts, peer_counts = zip(*block_results, strict=True)

        def sum_blocks(parts: tuple[dict[str, np.ndarray], ...]) -> dict[str, np.ndarray]:
            return {name: np.sum([part[name] for part in parts], axis=0) for name in seed_scores}

        return evaluate_measures(
            sum_blocks(rank_counts),
            measures.vertex_count - len(self.seeds.vertices),
            measures.default_measure,
            sum_blocks(peer_rank_counts),
            sum(peer_counts),
        )

    def _count_ranks(
        self,
        measures: ScreeningMeasures,
        seed_scores: dict[str, np.ndarray],
        block: Block,
        features: Features,
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], int]:
        """Return the seeds' rank counts among a block's non-seeds and peers, and the peer count.

        A peer is a non-seed in `candidates`. Rank counts are by measure, as `count_higher_and_tied`
        returns them.
        """
        scores = measures.compute_scores(features)
        is_non_seed = ~self._get_seed_mask(block)
        is_peer = is_non_seed & build_subset_mask(block, self.candidates)

        def count_among(mask: np.ndarray) -> dict[str, np.ndarray]:
            return {
                name: count_higher_and_tied(scores[name][mask], seed_scores[name])
                for name in seed_scores
            }

        rank_counts = count_among(is_non_seed)
        peer_rank_counts = rank_counts if self.candidates is None else count_among(is_peer)
        return rank_counts, peer_rank_counts, int(is_peer.sum())

    def _score_block(
        self,
        measures: ScreeningMeasures,
        classifier: SeedClassifier | None,
        selected_measure: str,
        block: Block,
        features: Features,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores by `selected_measure`, and their contributions (factors, vertices)."""
        if self.walk_forward_scores:
            values = self.walk_forward_scores.load_block(block)
            return values[0], values[1:]

        def compute_scores(factors: Collection[str]) -> np.ndarray:
            replaced = measures.replace_with_means(features, factors)
            if classifier and selected_measure == CLASSIFIER_MEASURE:
                self._add_classifier_scores(measures, classifier, block, replaced)
            return measures.compute_scores(replaced)[selected_measure]

        scores = measures.compute_scores(features)[selected_measure]
        return scores, compute_contributions(compute_scores, self._factors)

    def _build_table(
        self,
        measures: ScreeningMeasures,
        classifier: SeedClassifier | None,
        selected_measure: str,
        block: Block,
        features: Features,
    ) -> pa.Table:
        """Return the unranked result rows of `block`."""
        scores, contributions = self._score_block(
            measures, classifier, selected_measure, block, features
        )
        vertices = block.start + np.arange(block.size)
        degree = features["degree"]
        columns = {
            "query": np.zeros_like(vertices),
            "vertex": block.ids,
            "index": vertices,
            "degree": degree,
            "value": self.ranking.to_values(scores),
            "is_seed": self._get_seed_mask(block),
        }
        if self.trusted:
            columns["is_trusted"] = is_in_subset(vertices, self.trusted.vertices)
        for prefix in self._prefixes:
            pagerank = prefix + "pagerank"
            columns[prefix + "hitting_to"] = self.horizon - features[prefix + "to"]
            columns[prefix + "hitting_from"] = self.horizon - features[prefix + "from"]
            columns[pagerank] = features[pagerank] * degree
            columns[prefix + "pagerank_over_degree"] = measures.normalize_feature(
                features, pagerank
            )
        table = pa.table(columns | build_contribution_columns(contributions, self._factors))
        among = self.ranking.among
        return table if among is None else table.filter(build_subset_mask(block, among))


def _compute_feature_means(
    states: DistributedState[Features], vertex_count: int
) -> dict[str, float]:
    """Return the mean of each feature over all vertices."""
    block_sums = states.gather_results(
        lambda _, features: {name: column.sum() for name, column in features.items()}
    )
    return {name: sum(sums[name] for sums in block_sums) / vertex_count for name in block_sums[0]}


def _select_all_rows(_: Queries, __: Block, table: pa.Table) -> pa.Table:
    """Return `table` unchanged, since `_rank_vertices` has already selected its rows."""
    return table


def _take_rows(features: Features, rows: np.ndarray) -> Features:
    """Return the `rows` of every feature."""
    return {name: column[rows] for name, column in features.items()}


def _concatenate_features(parts: list[Features]) -> Features:
    """Concatenate the features of several blocks."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
