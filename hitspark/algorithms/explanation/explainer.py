"""Each query's most probable paths as rows, and its first-passage distribution as a summary."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.algorithms.explanation.first_passage import compute_first_passage
from hitspark.algorithms.explanation.paths import PathSearch, WalkPath
from hitspark.algorithms.explanation.time_order import find_step_times
from hitspark.engine.jobs import collect_tables
from hitspark.engine.operator import Operator
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries
from hitspark.engine.ranking import ValueRanking
from hitspark.engine.results import Result
from hitspark.errors import format_count, quote_value
from hitspark.io.time_scale import TimeScale
from hitspark.runners.reports import collect_reports, send_report
from hitspark.store.blocks import Block
from hitspark.store.store import Store

_MAX_RECORDED_SEEDS = 100
_MAX_SUMMARY_SEEDS = 5
_ROUNDING = ValueRanking(None, digits=12)


class Explanation(NamedTuple):
    """The explanation of one query. `query`, `ids` and the seeds are user ids, not indices."""

    query: object
    is_seed: bool
    paths: list[WalkPath]
    ids: dict[int, object]  # the id of each vertex index on the paths
    total_probability: float  # of reaching any seed within the horizon
    standard_error: float | None  # of total_probability, if it was sampled
    seed_fractions: list[tuple[object, float]]  # (seed, fraction of arrivals), descending
    in_time_order: bool = False
    # Whether times between an arc's first and last, which are not stored, might allow more paths.
    is_possibly_incomplete: bool = False

    @property
    def out_of_order_count(self) -> int:
        """The number of paths whose steps certainly cannot be taken in time order."""
        return sum(find_step_times(path.time_spans, between=True) is None for path in self.paths)

    def to_dict(self) -> dict[str, object]:
        """Return the query's entry in the run record."""
        seeds = [{"seed": seed, "share": fraction} for seed, fraction in self.seed_fractions]
        return {
            "query": self.query,
            "chance": self.total_probability,
            "error": self.standard_error,
            "seeds": seeds,
        }

    def format_summary(self, horizon: int) -> str:
        """Return one sentence on how probable it is to reach the seeds within `horizon` steps."""
        target = "another seed" if self.is_seed else "a seed"
        step_limit = f"within {format_count(horizon, 'step')}"
        if not self.paths:
            order = " in order of time" if self.in_time_order else ""
            predicate = "is known to reach" if self.is_possibly_incomplete else "reaches"
            return (
                f"no walk from {quote_value(self.query)} {predicate} {target} {step_limit}{order}"
            )
        seed_phrases = [
            f"{fraction:.1%} at {quote_value(id)}"
            for id, fraction in self.seed_fractions[:_MAX_SUMMARY_SEEDS]
        ]
        if len(self.seed_fractions) > _MAX_SUMMARY_SEEDS:
            top_total = sum(fraction for _, fraction in self.seed_fractions[:_MAX_SUMMARY_SEEDS])
            seed_phrases.append(f"{1 - top_total:.1%} at others")
        error_note = ""
        if self.standard_error is not None:
            error_note = f" (by sampling, with a standard error of {self.standard_error:.1g})"
        return (
            f"a walk from {quote_value(self.query)} reaches {target} {step_limit} with "
            f"probability {self.total_probability:.3g}{error_note}; of those arrivals, "
            f"{', '.join(seed_phrases)}"
        )


@dataclass(frozen=True)
class Explainer:
    """Finds each query's `top` most probable paths of at most `horizon` steps to the `seeds`.

    `seeds` are sorted vertex indices. With `in_time_order`, a path's times must not decrease.
    """

    store: Store
    seeds: np.ndarray
    horizon: int
    top: int
    random_seed: int
    in_time_order: bool = False

    @property
    def schema(self) -> pa.Schema:
        """The schema of the result, which has one row per path."""
        id_type = self.store.id_type
        float_type = pa.float64()
        id_columns = {
            "query": id_type,
            "rank": pa.int64(),
            "seed": id_type,
            "path": pa.list_(id_type),
        }
        columns = id_columns | {"probability": float_type, "share": float_type}
        if self.in_time_order:
            columns["times"] = pa.list_(float_type if self._time_scale.is_counter else pa.string())
        return pa.schema(columns)

    @property
    def _time_scale(self) -> TimeScale:
        assert self.store.manifest.times
        return TimeScale(self.store.manifest.times.unit)

    def _format_step_times(self, path: WalkPath) -> list[object]:
        """Return the earliest feasible time of each step of `path`, or None for an untimed arc."""
        time_scale = self._time_scale
        times = find_step_times(path.time_spans) or []
        return [
            None
            if np.isnan(time)
            else time
            if time_scale.is_counter
            else time_scale.format_time(time)
            for time in times
        ]

    def run(self, plan: Plan, queries: Queries) -> tuple[Result, list[Explanation]]:
        """Return the paths of all `queries` as a result, and one Explanation per query."""
        with collect_reports(Explanation) as explanations:
            result = collect_tables(plan, queries.split_batches(1), self._build_rows, self.schema)
        return result, explanations

    def _build_rows(self, _: Operator, query: Queries) -> pa.Table:
        """Return the rows for a batch of one `query`, and report its Explanation to the driver."""
        explanation = self._explain_query(Block(self.store), int(query.vertices[0]))
        send_report(explanation)
        paths = [
            [explanation.ids[vertex] for vertex in path.vertices] for path in explanation.paths
        ]
        probabilities = np.array([path.probability for path in explanation.paths])
        columns = [
            [explanation.query] * len(paths),
            range(1, len(paths) + 1),
            [path[-1] for path in paths],
            paths,
            probabilities,
            _ROUNDING.to_values(probabilities / explanation.total_probability),
        ]
        if self.in_time_order:
            columns.append(list(map(self._format_step_times, explanation.paths)))
        return pa.table(columns, schema=self.schema)

    def _explain_query(self, full_graph: Block, query: int) -> Explanation:
        """Return the top paths and first-passage probabilities from the vertex `query`."""
        seeds = self.seeds[self.seeds != query]
        # Search the possibly feasible paths first. If the best are certainly feasible, none is
        # missed.
        search = PathSearch(
            full_graph,
            seeds,
            self.horizon,
            in_time_order=self.in_time_order,
            has_continuous_times=self.in_time_order,
        )
        paths = search.find_top_paths(query, self.top)
        is_possibly_incomplete = self.in_time_order and any(
            find_step_times(path.time_spans) is None for path in paths
        )
        if is_possibly_incomplete:
            paths = replace(search, has_continuous_times=False).find_top_paths(query, self.top)
        visited = sorted({query}.union(*(path.vertices for path in paths)))
        ids = dict(zip(visited, full_graph.ids.take(visited).to_pylist(), strict=True))
        explanation = Explanation(
            query=ids[query],
            is_seed=len(seeds) < len(self.seeds),
            paths=paths,
            ids=ids,
            total_probability=0.0,
            standard_error=None,
            seed_fractions=[],
            in_time_order=self.in_time_order,
            is_possibly_incomplete=is_possibly_incomplete,
        )
        if not paths:
            return explanation
        probabilities, standard_error = compute_first_passage(
            full_graph, query, seeds, self.horizon, self.random_seed
        )
        seed_positions = seeds.searchsorted([path.vertices[-1] for path in paths])
        lower_bounds = np.bincount(seed_positions, [path.probability for path in paths], len(seeds))
        probabilities = np.maximum(probabilities, lower_bounds)  # sampling may miss a known path
        fractions = _ROUNDING.to_values(probabilities / probabilities.sum())
        top_positions = np.argsort(-fractions, kind="stable")[
            : min(np.count_nonzero(fractions), _MAX_RECORDED_SEEDS)
        ]
        seed_fractions = zip(
            full_graph.ids.take(seeds[top_positions]).to_pylist(),
            fractions[top_positions].tolist(),
            strict=True,
        )
        return explanation._replace(
            total_probability=float(probabilities.sum()),
            standard_error=standard_error,
            seed_fractions=list(seed_fractions),
        )
