"""Selected diagonal entries of (I - P)⁻¹, which are the expected visits to a walk's own start.

Eliminating other vertices leaves those entries unchanged. So the blocks eliminate what is cheap,
and one task solves the remaining core for eight unit vectors at a time, with one factor.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hitspark.engine.operator import (
    DistributedState,
    Operator,
    VectorState,
    exchange_with_one_task,
)
from hitspark.engine.solvers.factorization.refinement import Solution
from hitspark.engine.solvers.factorization.solver import FactorizedSolver
from hitspark.engine.solvers.solve import Solver
from hitspark.engine.solvers.substructuring import (
    BlockCore,
    FactorizationRequest,
    ReducedBlock,
    assemble_cores,
    build_solved_block,
    can_factorize_graph,
    gather_outcome,
    split_core,
    split_solution,
)
from hitspark.engine.solvers.system import LinearSystem
from hitspark.kernels.simd import LANES
from hitspark.runners.protocol import ProgressCounter
from hitspark.runners.reports import SolveReport
from hitspark.runners.threads import map_on_threads
from hitspark.store.blocks import Block

_ROUGH_RTOL = 0.5


def attach_inverse_diagonal[S](
    solver: Solver, systems: DistributedState[LinearSystem[S]], name: str, operator: Operator
) -> tuple[DistributedState[VectorState[S]], SolveReport] | None:
    """Return the diagonal where b is not 0, or None if the factorization does not fit a task."""
    request = replace(solver.make_request(name), keeps_rhs_support=True)
    if not can_factorize_graph(systems, request):
        return None
    solved = exchange_with_one_task(
        systems,
        partial(split_core, request),
        partial(_solve_cores, request, operator.step_counter, operator.thread_count),
        partial(_expand_diagonal, request),
    )
    return solved, solver.check_outcome(gather_outcome(solved), name, used_iterations=0)


def _solve_cores(
    request: FactorizationRequest,
    progress: ProgressCounter,
    thread_count: int,
    cores: list[BlockCore],
) -> list[Solution]:
    """Return each block's part of the diagonal G_vv of the inverse of the joined `cores`.

    For their matrix A with the diagonal D, and t = G D 1, a residual below rtol D / (t_v D_vv)
    changes x_v by at most rtol / D_vv, which is at most rtol G_vv.
    """
    matrix = assemble_cores(cores)
    selected = np.flatnonzero(np.vstack([core.vectors["b"] for core in cores]))
    result = np.zeros((matrix.vertex_count, 1))
    if not len(selected):
        return split_solution(Solution(result, 0, 0), cores)
    solver = FactorizedSolver(matrix, request.memory_limit, len(selected))
    diagonal = matrix.sum_rates()[:, None]
    times = solver.solve_system(diagonal, request.tolerance._replace(rtol=_ROUGH_RTOL))
    divisors = (times.x * diagonal)[:, 0] / (1 - _ROUGH_RTOL)

    def solve_batch(batch: int) -> tuple[int, float]:
        vertices = selected[batch * LANES : (batch + 1) * LANES]
        cells = vertices, np.arange(len(vertices))
        b = np.zeros((matrix.vertex_count, len(vertices)))
        b[cells] = 1
        solution = solver.solve_system(b, request.tolerance, diagonal / divisors[vertices])
        result[vertices, 0] = solution.x[cells]
        progress.add(len(vertices))
        return solution.iteration_count, solution.error

    outcomes = map_on_threads(solve_batch, -(-len(selected) // LANES), thread_count)
    iteration_count, error = np.max(outcomes, axis=0)
    error = error if times.error <= _ROUGH_RTOL else np.inf
    return split_solution(Solution(result, int(iteration_count), error), cores)


def _expand_diagonal(
    request: FactorizationRequest, block: Block, reduced: ReducedBlock, solution: Solution
) -> Any:
    """Return the block's state, with the diagonal in the scale of I - P."""
    system, elimination, _, row_scales = reduced
    diagonal = np.zeros(row_scales.shape)
    diagonal[elimination.select_core(np.arange(len(diagonal)))] = solution.x
    return build_solved_block(
        request, system, solution._replace(x=diagonal * row_scales), row_scales
    )
