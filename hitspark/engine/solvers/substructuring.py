"""Solving x = b + P x by factorization, on either plan.

The broadcast plan factorizes the whole graph, and keeps the factors for the next solve. On the
partitioned plan, each block first eliminates the vertices that have no arc to or from another
block. One task then solves the Schur complement of the rest, and the blocks substitute back. That
takes two shuffles, however slowly the walks mix.
"""

import threading
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads scipy.sparse, which is slow, only when it is used

from hitspark.engine.operator import DistributedState, VectorState, exchange_with_one_task
from hitspark.engine.partitioned import PartitionedState
from hitspark.engine.solvers.block_matrices import CrossArcs, build_block_matrix, make_matrix_key
from hitspark.engine.solvers.factorization.elimination import (
    Elimination,
    eliminate_exactly,
    estimate_elimination_bytes,
)
from hitspark.engine.solvers.factorization.rate_matrix import RateMatrix
from hitspark.engine.solvers.factorization.refinement import Solution, Tolerance
from hitspark.engine.solvers.factorization.solver import (
    FactorizedSolver,
    estimate_rounding_error,
    get_exact_limits,
)
from hitspark.engine.solvers.system import LinearSystem
from hitspark.kernels.csr import Csr
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block

MAX_VALUE = 1e300  # a larger solution counts as an overflow
_VECTOR_COUNT = 16  # of the right-hand side's size, which a solve holds at once


class GraphFactors(NamedTuple):
    """The factorization of a whole graph's system."""

    solver: FactorizedSolver
    row_scales: np.ndarray  # see `BlockMatrix`


class FactorCache:
    """The latest factorization of a graph, which threads share. A pickled copy is empty."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._factors: dict[str, GraphFactors] = {}

    def __reduce__(self) -> tuple[type[FactorCache], tuple[()]]:
        return FactorCache, ()

    def clear(self) -> None:
        """Drop the factorization."""
        self._factors.clear()

    def get_factors(
        self, graph: Block, is_free: np.ndarray, request: FactorizationRequest
    ) -> GraphFactors:
        """Return the factors for the mask `is_free`. An open graph keeps them for later calls."""
        cache = graph.store.cache.get_or_create("factors", lambda: self)
        key = f"{make_matrix_key(graph, is_free, request.restart)}-{request.column_count}"
        with cache._lock:
            if key not in cache._factors:
                cache.clear()
                matrix, _, row_scales = build_block_matrix(graph, is_free, request.restart)
                cache._factors[key] = GraphFactors(
                    FactorizedSolver(matrix, request.memory_limit, request.column_count), row_scales
                )
            return cache._factors[key]


@dataclass(frozen=True)
class FactorizationRequest:
    """The system to solve, and the limits of the solve."""

    tolerance: Tolerance
    memory_limit: int  # of one task, in bytes
    is_relative: bool  # whether b >= 0 and the error is relative; else see `residual_scale`
    column_count: int = 1  # the right-hand sides that are expected, in all solves
    has_guess: bool = False  # whether x is about a multiple of the solution
    restart: float = 0
    is_transposed: bool = False  # for x = b + (1 - restart) Pᵀ x
    keeps_rhs_support: bool = False  # whether the vertices with a nonzero b must stay in the core
    cache: FactorCache = field(default_factory=FactorCache)

    def can_fit(self, vertex_count: int, arc_count: int, is_symmetric: bool, width: int) -> bool:
        """Return whether a matrix of this size, with `width` right-hand sides, fits one task."""
        byte_count = estimate_elimination_bytes(vertex_count, arc_count, is_symmetric)
        return byte_count + 8 * _VECTOR_COUNT * width * vertex_count <= self.memory_limit

    def select_vectors(
        self, system: LinearSystem[Any], row_scales: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the arrays that `FactorizedSolver.solve_system` takes, by keyword."""
        rhs_scales = 1 if self.is_transposed else row_scales
        with np.errstate(over="ignore"):  # the solve reports an infinite entry as an overflow
            vectors = {"b": rhs_scales * system.b[system.is_free]}
            if not self.is_relative:
                vectors["residual_scale"] = rhs_scales * system.residual_scale[system.is_free]
        if self.has_guess:
            vectors["guess"] = system.x[system.is_free]
        return vectors


class Outcome(NamedTuple):
    """How a solve by factorization ended."""

    iteration_count: int
    error: float
    has_overflow: bool


@dataclass(slots=True)
class _SolvedBlock[S](VectorState[S]):
    """A block's rows of x beside the caller's state, and the outcome that the block saw."""

    outcome: Outcome


class BlockCore(NamedTuple):
    """A block's part of the Schur complement."""

    vertices: np.ndarray  # of the graph, rising
    matrix: RateMatrix
    cross_arcs: CrossArcs
    vectors: dict[str, np.ndarray]  # the keywords of `FactorizedSolver.solve_system`


class ReducedBlock(NamedTuple):
    """What a block needs to substitute back."""

    system: LinearSystem[Any]
    elimination: Elimination
    stage_vectors: list[list[np.ndarray]]  # `reduce_rhs`'s result for each column of b
    row_scales: np.ndarray


def solve_by_factorization[S](
    systems: DistributedState[LinearSystem[S]], request: FactorizationRequest
) -> tuple[DistributedState[VectorState[S]], Outcome] | None:
    """Return the solution and how the solve ended, or None if the memory forecast rules it out."""
    if not can_factorize_graph(systems, request):
        return None
    solved: DistributedState[_SolvedBlock[S]]
    if isinstance(systems, PartitionedState):
        solved = exchange_with_one_task(
            systems,
            partial(split_core, request),
            partial(_solve_cores, request),
            partial(_substitute_back, request),
        )
    else:
        solved = systems.convert_states(partial(_solve_graph, request))
    return solved, gather_outcome(solved)


def gather_outcome(solved: DistributedState[_SolvedBlock[Any]]) -> Outcome:
    """Return the worst outcome of the blocks."""
    outcomes = solved.gather_results(lambda _, state: state.outcome)
    iteration_count, error, has_overflow = np.max(outcomes, axis=0)
    return Outcome(int(iteration_count), float(error), bool(has_overflow))


def can_factorize_graph(
    systems: DistributedState[LinearSystem[Any]], request: FactorizationRequest
) -> bool:
    """Return whether each block fits a task, and the blocks' joined cores do too."""
    if not all(systems.gather_results(partial(can_factorize_block, request))):
        return False
    if not isinstance(systems, PartitionedState):
        return True
    store = systems.operator.store
    width = systems.gather_results(lambda _, system: system.b.shape[1])[0]
    if request.can_fit(store.vertex_count, store.arc_count, store.manifest.symmetric, width):
        return True
    vertex_count, arc_count = np.sum(systems.gather_results(partial(_measure_core, request)), 0)
    return request.can_fit(vertex_count, arc_count, store.manifest.symmetric, width)


def can_factorize_block(
    request: FactorizationRequest, block: Block, system: LinearSystem[Any]
) -> bool:
    """Return whether a task has the memory to factorize this block."""
    arc_count = int(block.out_degree[system.is_free].sum())
    return request.can_fit(block.size, arc_count, block.store.manifest.symmetric, system.b.shape[1])


def _solve_graph[S](
    request: FactorizationRequest, graph: Block, system: LinearSystem[S]
) -> _SolvedBlock[S]:
    """Solve the system of the whole `graph`."""
    solver, row_scales = request.cache.get_factors(graph, system.is_free, request)
    solution = solver.solve_system(
        tolerance=request.tolerance,
        is_transposed=request.is_transposed,
        **request.select_vectors(system, row_scales),
    )
    return build_solved_block(request, system, solution, row_scales)


def build_solved_block[S](
    request: FactorizationRequest,
    system: LinearSystem[S],
    solution: Solution,
    row_scales: np.ndarray,
) -> _SolvedBlock[S]:
    """Return the block's state with `solution` at its free vertices, and 0 at the others."""
    x = np.zeros(system.b.shape)
    x[system.is_free] = solution.x * row_scales if request.is_transposed else solution.x
    has_overflow = not (np.abs(x) < MAX_VALUE).all()
    outcome = Outcome(solution.iteration_count, solution.error, has_overflow)
    return _SolvedBlock(x, system.caller_state, outcome)


def _eliminate_interior(
    request: FactorizationRequest, block: Block, system: LinearSystem[Any]
) -> tuple[Elimination, CrossArcs, np.ndarray]:
    """Return the elimination of the block's interior, its cross arcs and its row scales."""
    matrix, cross_arcs, row_scales = build_block_matrix(block, system.is_free, request.restart)
    is_interior = np.ones(block.size, bool)
    if block.index is not None:
        incoming = get_adjacency(block, incoming=True)
        is_interior[incoming.row_indices[~block.contains_vertices(incoming.indices)]] = False
    limits = get_exact_limits(matrix, 0, request.memory_limit)
    if request.keeps_rhs_support:
        is_interior &= ~system.b.any(axis=1)
        limits = limits._replace(growth=0, extra_entry_count=0)
    is_interior = is_interior[system.is_free]
    is_interior[cross_arcs.rows] = False
    return eliminate_exactly(Elimination((), matrix), limits, is_interior), cross_arcs, row_scales


def _measure_core(
    request: FactorizationRequest, block: Block, system: LinearSystem[Any]
) -> tuple[int, int]:
    """Return the vertices and the arcs that the block would send."""
    elimination, cross_arcs, _ = _eliminate_interior(request, block, system)
    core = elimination.core
    return core.vertex_count, core.entry_count + len(cross_arcs.rows)


def split_core(
    request: FactorizationRequest, block: Block, system: LinearSystem[Any]
) -> tuple[ReducedBlock, BlockCore]:
    """Eliminate the block's interior, and return what the block keeps and its core."""
    elimination, cross_arcs, row_scales = _eliminate_interior(request, block, system)
    vectors = request.select_vectors(system, row_scales)
    stage_vectors = [
        elimination.reduce_rhs(column.copy(), request.is_transposed)
        for column in vectors.pop("b").T
    ]
    vectors = {name: elimination.select_core(values) for name, values in vectors.items()}
    vectors["b"] = np.column_stack([stages[-1] for stages in stage_vectors])
    core_rows = elimination.select_core(np.arange(len(row_scales)))
    core = BlockCore(
        vertices=block.start + np.flatnonzero(system.is_free)[core_rows],
        matrix=elimination.core,
        cross_arcs=cross_arcs._replace(rows=core_rows.searchsorted(cross_arcs.rows)),
        vectors=vectors,
    )
    return ReducedBlock(system, elimination, stage_vectors, row_scales), core


def _solve_cores(request: FactorizationRequest, cores: list[BlockCore]) -> list[Solution]:
    """Return each block's part of the solution of the joined `cores`."""
    solver = FactorizedSolver(assemble_cores(cores), request.memory_limit)
    vectors = {name: np.vstack([core.vectors[name] for core in cores]) for name in cores[0].vectors}
    solution = solver.solve_system(
        tolerance=request.tolerance, is_transposed=request.is_transposed, **vectors
    )
    return split_solution(solution, cores)


def split_solution(solution: Solution, cores: list[BlockCore]) -> list[Solution]:
    """Return each block's rows of the `solution` of the joined `cores`."""
    boundaries = np.cumsum([len(core.vertices) for core in cores[:-1]], dtype=int)
    return [solution._replace(x=x) for x in np.split(solution.x, boundaries)]


def assemble_cores(cores: list[BlockCore]) -> RateMatrix:
    """Join the blocks' cores by their cross arcs. An arc to a fixed vertex is an exit."""
    vertices = np.concatenate([core.vertices for core in cores])
    size = len(vertices)
    offsets = np.cumsum([0, *(len(core.vertices) for core in cores)])
    entries = []
    for offset, (_, matrix, cross_arcs, _) in zip(offsets, cores, strict=False):
        columns = vertices.searchsorted(cross_arcs.targets)
        columns[np.append(vertices, -1)[columns] != cross_arcs.targets] = size
        rates = matrix.rates
        entries.append((offset + cross_arcs.rows, columns, cross_arcs.rates))
        entries.append((offset + rates.row_indices, offset + rates.indices, rates.data))
    rows, columns, data = map(np.concatenate, zip(*entries, strict=True))
    arcs = Csr.from_scipy(scipy.sparse.csr_array((data, (rows, columns)), (size, size + 1)))
    indices = np.arange(size)
    matrix = RateMatrix.from_arcs(
        arcs, indices, np.append(indices, -1), cores[0].matrix.is_symmetric
    )
    matrix.exit_rates[:] += np.concatenate([core.matrix.exit_rates for core in cores])
    return matrix


def _substitute_back(
    request: FactorizationRequest, block: Block, reduced: ReducedBlock, solution: Solution
) -> _SolvedBlock[Any]:
    """Return the block's solution, from that of its core."""
    system, elimination, stage_vectors, row_scales = reduced
    columns = [
        elimination.expand_solution([v.copy() for v in vectors], core_x, request.is_transposed)
        for vectors, core_x in zip(stage_vectors, solution.x.T, strict=True)
    ]
    x = np.column_stack(columns)
    if request.is_relative and elimination.has_zero_pivot:
        x[:] = np.inf
    error = max(solution.error, estimate_rounding_error(block.store.vertex_count))
    return build_solved_block(request, system, solution._replace(x=x, error=error), row_scales)
