"""Batch expansion of many independent seed sets."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.algorithms.expansion.block_model import Membership
from hitspark.algorithms.expansion.expander import SeedExpander
from hitspark.algorithms.expansion.local import find_local_groups
from hitspark.engine.jobs import collect_tables
from hitspark.engine.operator import Operator
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries, build_subset_mask, is_in_subset
from hitspark.engine.ranking import rank_within_queries
from hitspark.engine.results import Result
from hitspark.runners.reports import collect_reports, send_report
from hitspark.store.blocks import Block

PROBABILITY_DECIMALS = 9
MIN_OUTPUT_PROBABILITY = 0.1  # non-members above this probability also get a row
_MAX_SETS_PER_TASK = 128  # on the broadcast plan
_SETS_PER_DRIVER_BATCH = 512  # on the partitioned plan


class BatchReport(NamedTuple):
    """The statistics that a batch reports in addition to its rows."""

    solved_count: int  # the number of sets that needed a solve on the full graph
    isolated_sets: list[object]  # the labels of the sets whose seeds have no links


@dataclass(frozen=True)
class BatchExpander:
    """Expands many seed sets independently, with the local method wherever it suffices."""

    expander: SeedExpander
    is_local_only: bool  # never solve on the full graph
    top: int | None  # the maximum number of rows per set
    among: np.ndarray | None = None  # the vertices that may be returned

    def run(
        self, plan: Plan, sets: Queries, include_set_column: bool = True
    ) -> tuple[Result, BatchReport]:
        """Return the rows of all `sets`, and the combined report of their batches."""
        types = {"set": sets.labels.type} if include_set_column else {}
        types |= {"vertex": plan.store.id_type, "probability": pa.float64(), "member": pa.bool_()}
        batch_size = _SETS_PER_DRIVER_BATCH
        if plan.is_broadcast:
            batch_size = min(len(sets) // (2 * plan.runner.core_count) + 1, _MAX_SETS_PER_TASK)
        with collect_reports(BatchReport) as reports:
            expand_batch = partial(self._expand_batch, list(types))
            result = collect_tables(
                plan, sets.split_batches(batch_size), expand_batch, pa.schema(types), "batches"
            )
        isolated_sets = [name for report in reports for name in report.isolated_sets]
        return result, BatchReport(sum(report.solved_count for report in reports), isolated_sets)

    def _expand_batch(self, columns: list[str], operator: Operator, sets: Queries) -> pa.Table:
        """Return the `columns` of one batch's rows, by set and then by descending probability."""
        seeds = sets.split_members()
        is_local = np.array(
            [self.is_local_only or self.expander.should_try_local(set_seeds) for set_seeds in seeds]
        )
        local_indices = np.flatnonzero(is_local)
        tables = []
        isolated_sets = []
        if len(local_indices):
            members, is_final, is_isolated, _ = find_local_groups(
                operator, [seeds[set_index] for set_index in local_indices]
            )
            is_local[local_indices] = is_final | self.is_local_only
            isolated_sets = local_indices[is_isolated].tolist()
            set_indices = local_indices[members["set"].to_numpy()]
            probabilities = np.where(is_local[set_indices], members["probability"].to_numpy(), 0)
            if self.among is not None:
                probabilities *= is_in_subset(members["index"].to_numpy(), self.among)
            tables.append(self._build_rows(set_indices, members["id"], probabilities))
        for set_index in np.flatnonzero(~is_local).tolist():
            with collect_reports(object):  # suppress the per-set messages
                states = self.expander.run(
                    operator, sets.take_queries(np.array([set_index])), may_be_local=False
                )
                block_results = states.gather_results(partial(self._select_block_rows, set_index))
            tables += [table for table, _ in block_results]
            if not any(is_linked for _, is_linked in block_results):
                isolated_sets.append(set_index)
        names = sets.labels.take(pa.array(sorted(isolated_sets), pa.int64())).to_pylist()
        send_report(BatchReport(int((~is_local).sum()), names))

        order = [("set", "ascending"), ("probability", "descending"), ("vertex", "ascending")]
        rows = pa.concat_tables(tables).sort_by(order)
        if self.top:
            rows = rows.filter(pa.array(rank_within_queries(rows["set"].to_numpy()) <= self.top))
        return rows.set_column(0, "set", sets.labels.take(rows["set"])).select(columns)

    def _select_block_rows(
        self, set_index: int, block: Block, membership: Membership
    ) -> tuple[pa.Table, bool]:
        """Return a block's rows for one set, and whether any of its non-seeds reaches the seeds."""
        is_reaching = membership.times.reachability.is_reaching_non_seed
        rows = np.flatnonzero(is_reaching & build_subset_mask(block, self.among))
        table = self._build_rows(
            np.full(len(rows), set_index), block.ids.take(rows), membership.probability[rows]
        )
        return table, bool(is_reaching.any())

    def _build_rows(
        self, set_indices: np.ndarray, ids: pa.Array, probabilities: np.ndarray
    ) -> pa.Table:
        """Return the rows of the members, and of other vertices above `MIN_OUTPUT_PROBABILITY`."""
        probabilities = probabilities.round(PROBABILITY_DECIMALS)
        threshold = self.expander.threshold
        columns = {
            "set": set_indices,
            "vertex": ids,
            "probability": probabilities,
            "member": probabilities > threshold,
        }
        return pa.table(columns).filter(
            pa.array(probabilities > min(threshold, MIN_OUTPUT_PROBABILITY))
        )
