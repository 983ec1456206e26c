"""Comparing a sequential mixture with the default recommender, which ignores the order.

On long histories, the default model's long walks and negative weights can gain more than a weak
order does. It takes several times as long to fit, so it is compared only where it may win.
"""

from collections.abc import Callable

import numpy as np

from hitspark.algorithms.evaluation.top_k import VALIDATION_TOP_K, RankingMetrics
from hitspark.algorithms.recommender.model.batch_inference import BatchRecommender
from hitspark.algorithms.recommender.model.tables import SavedRecommender
from hitspark.algorithms.recommender.sequential.item_tables import MixtureTask
from hitspark.algorithms.recommender.sequential.validation import ValidationResult
from hitspark.engine.plans import Plan
from hitspark.engine.queries import is_in_subset
from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import create_temporary_directory
from hitspark.runners.protocol import run_tasks
from hitspark.store.derive import remove_arcs
from hitspark.store.store import Store

_MIN_ITEMS_PER_USER = 15  # on average


def can_use_walk_model(store: Store, task: MixtureTask) -> bool:
    """Return whether histories are long, and `task` needs neither repeats nor attributes."""
    arcs_per_pair = 2 if store.manifest.symmetric and store.manifest.sides else 1
    min_arc_count = arcs_per_pair * _MIN_ITEMS_PER_USER * len(task.event_log.side.query_vertices)
    return store.arc_count >= min_arc_count and not task.allow_seen and not task.attributes


def evaluate_walk_model(
    plan: Plan,
    task: MixtureTask,
    validation: ValidationResult,
    fit_walk_model: Callable[[Plan, Location], SavedRecommender],
) -> RankingMetrics:
    """Return the metrics of a model that is fitted without the held-out baskets of `validation`."""
    runner, store, side = plan.runner, plan.store, task.event_log.side
    rows, items = validation.relevant_items.nonzero()
    arcs = np.array(
        [side.query_vertices.start + validation.users[rows], side.candidates.start + items]
    )
    sources, targets = np.hstack([arcs, arcs[::-1]]) if store.manifest.symmetric else arcs
    held_out_keys = np.unique(sources * store.vertex_count + targets)

    def is_held_out(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return is_in_subset(sources * store.vertex_count + targets, held_out_keys)

    with (
        remove_arcs(runner, store, is_held_out, times=None) as training_store,
        create_temporary_directory(runner.make_scratch_path()) as directory,
    ):
        recommender = BatchRecommender(
            fit_walk_model(plan.with_store(training_store), directory), VALIDATION_TOP_K
        )
        (top_entries,) = run_tasks(runner, [validation.users], recommender.compute_top_entries)
    return validation.evaluate_top_entries(top_entries)
