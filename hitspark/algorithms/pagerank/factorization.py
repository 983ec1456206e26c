"""PageRank as a linear system, for a restart probability that makes iteration too slow."""

from dataclasses import replace
from typing import Any

import numpy as np

from hitspark.engine.operator import DistributedState
from hitspark.engine.queries import Queries
from hitspark.engine.solvers.solve import Solver
from hitspark.engine.solvers.system import LinearSystem
from hitspark.runners.reports import send_report
from hitspark.store.blocks import Block


def solve_pagerank(
    solver: Solver,
    states: DistributedState[Any],
    sources: Queries,
    restart: float,
    used_iterations: int,
) -> DistributedState[np.ndarray] | None:
    """Return y / Σ y for y = e + (1 - `restart`) Pᵀ y, or None if the factors do not fit.

    e holds the start distributions of `sources`. `states` are those of the abandoned iteration.

    A unit of residual adds at most 1 / `restart` to Σ |error|, and Σ y >= 1. So a residual of
    rtol * `restart` / 2 over all vertices bounds the L1 error of the result by rtol.
    """

    def build_system(block: Block, _: object) -> LinearSystem[None]:
        b = sources.build_start_vector(block)
        scale = np.broadcast_to(restart / 2 / block.store.vertex_count, b.shape)
        return LinearSystem(
            np.ones(block.size, bool), b[:, : len(sources)], b, b, None, scale[:, : len(sources)]
        )

    request = replace(
        solver.make_request("PageRank", used_iterations),
        is_relative=False,
        restart=restart,
        is_transposed=True,
    )
    solved = solver.try_factorization(states.convert_states(build_system), request, used_iterations)
    if solved is None:
        return None
    solutions, report = solved
    send_report(report)
    totals = np.sum(solutions.gather_results(lambda _, state: state.vector.sum(axis=0)), axis=0)

    def normalize_ranks(block: Block, state: Any) -> np.ndarray:
        ranks = sources.allocate_zeros(block)
        ranks[:, : len(sources)] = np.maximum(state.vector, 0) / totals
        return ranks

    return solutions.convert_states(normalize_ranks)
