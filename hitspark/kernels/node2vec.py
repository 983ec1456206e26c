"""Generate random walks with restarts and the node2vec bias (Grover and Leskovec, 2016).

Biased steps use rejection sampling, as in KnightKing (Yang et al., 2019): an unbiased step is
proposed, and accepted with probability bias / max bias. This needs no second-order table per arc,
and truncates no hub's row.
"""

from typing import NamedTuple

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.hashing import hash_uint64
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.selection import find_arc
from hitspark.kernels.simd import prefetch
from hitspark.kernels.walks import TERMINATED, AliasTable, advance_walks

_BATCH_SIZE = 256  # walks advanced together, to overlap their cache misses
# Offsets added to the step number, so that the random draws of one step are independent.
_RESTART_SALT, _ACCEPT_SALT, _SCAN_SALT = 1 << 60, 2 << 60, 3 << 60
_ATTEMPT_SALT = 1 << 32
_PREFETCH_DISTANCE = 16  # in tokens
_ATTEMPTS_PER_SCAN = 12  # rejections between checks for whether exact sampling is cheaper
_NEWLINE = ord("\n")
_SPACE = ord(" ")


class Node2VecBias(NamedTuple):
    """Multipliers of arc weights. A step to a neighbor of the previous vertex has multiplier 1."""

    return_weight: float  # 1 / p, for the step back to the previous vertex
    outward_weight: float  # 1 / q, for a step to a vertex that is not adjacent to it
    arcs: Csr
    inverse_out_weight: np.ndarray  # of shape (n,)


@compile_kernel(inline=True)
def _draw_uniform(key: np.uint64, salt: np.uint64) -> float:
    """Return a uniform number in [0, 1), from the top 53 bits of the hash of `key` and `salt`."""
    return np.int64(hash_uint64(key ^ salt) >> np.uint64(11)) * 2.0**-53


@compile_kernel
def apply_restarts(
    positions: np.ndarray,
    starts: np.ndarray,
    keys: np.ndarray,
    step: int,
    probability: float,
    previous: np.ndarray,
) -> None:
    """Move each active walk to its start with `probability`. Call this after `advance_walks`.

    All four arrays have shape (walks,). Modifies `positions`, and sets `previous` to TERMINATED for
    the walks that restart.
    """
    salt = hash_uint64(np.uint64(_RESTART_SALT + step))
    for walk in range(len(positions)):
        if positions[walk] != TERMINATED and _draw_uniform(keys[walk], salt) < probability:
            positions[walk] = starts[walk]
            previous[walk] = TERMINATED


@compile_kernel
def _sample_exact_step(bias: Node2VecBias, previous: int, current: int, uniform: float) -> int:
    """Return the vertex after `current`, with probability proportional to bias * arc weight.

    `uniform` is in [0, 1). This scans the entire row, as the fallback for a walk whose proposals
    are rejected repeatedly. Modifies no argument.
    """
    indptr, indices, weights = bias.arcs
    total = 0.0
    # The first pass computes the total weight, and the second inverts the cumulative weights.
    for cutoff in (np.inf, uniform):
        cutoff = cutoff * total if cutoff < 1 else cutoff
        total = 0.0
        for arc in range(indptr[current], indptr[current + 1]):
            factor = bias.return_weight
            if indices[arc] != previous:
                factor = (
                    1.0
                    if find_arc(indptr, indices, previous, indices[arc]) >= 0
                    else bias.outward_weight
                )
            total += factor * (
                weights[arc] * bias.inverse_out_weight[current] if len(weights) else 1.0
            )
            if total > cutoff:
                return indices[arc]
    return indices[indptr[current + 1] - 1]


@compile_kernel
def _find_arcs(arcs: Csr, rows: np.ndarray, columns: np.ndarray, arc_indices: np.ndarray) -> None:
    """Set `arc_indices[i]` to the index of the arc from `rows[i]` to `columns[i]`, or to -1.

    All three have shape (pairs,), and only `arc_indices` is modified. The binary searches are
    interleaved, so that their cache misses overlap.
    """
    indptr, indices, _ = arcs
    counts = np.empty(len(rows), np.int64)
    max_count = 0
    for pair in range(len(rows)):
        row = np.uint64(max(rows[pair], 0))
        arc_indices[pair] = indptr[row]
        counts[pair] = indptr[row + np.uint64(1)] - indptr[row]
        arc_indices[pair] = min(arc_indices[pair], len(indices) - 1)
        max_count = max(max_count, counts[pair])
    while max_count > 1:
        for pair in range(len(rows)):
            half = counts[pair] >> 1
            arc_indices[pair] += half & -np.int64(
                indices[np.uint64(arc_indices[pair] + half)] <= columns[pair]
            )
            counts[pair] -= half
        max_count -= max_count >> 1
    for pair in range(len(rows)):
        is_present = (counts[pair] > 0) & (indices[np.uint64(arc_indices[pair])] == columns[pair])
        arc_indices[pair] = arc_indices[pair] if is_present else -1


@compile_kernel
def _advance_biased(
    table: AliasTable,
    bias: Node2VecBias,
    previous: np.ndarray,
    positions: np.ndarray,
    keys: np.ndarray,
    step: int,
) -> None:
    """Advance each walk by one node2vec step, given its `previous` vertex.

    Each round proposes an unbiased step for every pending walk, and draws a height uniformly below
    its envelope. The proposal is accepted if the height is below its bias. A height above max(1,
    outward_weight) selects the return arc.

    `previous`, `positions` and `keys` have shape (walks,). Modifies only `positions`.
    """
    indptr, _, weights = bias.arcs
    return_weight = bias.return_weight
    outward_weight = bias.outward_weight
    inverse_out_weight = bias.inverse_out_weight
    max_bias = max(1.0, outward_weight)
    pending_count = len(positions)
    attempts = 0
    pending = np.arange(pending_count)
    pending_keys = keys.copy()
    proposed = positions.copy()
    pending_previous = previous.copy()
    envelopes = np.full(pending_count, max_bias)
    arc_indices = np.empty(pending_count, np.int64)
    if return_weight > max_bias:  # extra height for the return arc, so that it causes no rejections
        _find_arcs(bias.arcs, positions, previous, arc_indices)
        for index in range(pending_count):
            weight = weights[max(arc_indices[index], 0)] if len(weights) else 1.0
            envelopes[index] += (
                (arc_indices[index] >= 0)
                * (return_weight - max_bias)
                * weight
                * inverse_out_weight[positions[index]]
            )
    while pending_count:
        advance_walks(
            table,
            0,
            proposed[:pending_count],
            pending_keys[:pending_count],
            step + attempts * _ATTEMPT_SALT,
        )
        if outward_weight != 1:
            _find_arcs(bias.arcs, pending_previous[:pending_count], proposed, arc_indices)
        salt = hash_uint64(np.uint64(_ACCEPT_SALT + step + attempts * _ATTEMPT_SALT))
        # Move the accepted walks, and compact the rejected ones to the front of the arrays.
        rejected_count = np.uint64(0)
        for index in range(pending_count):
            walk = np.uint64(pending[index])
            proposal = proposed[index]
            previous_vertex = pending_previous[index]
            height = _draw_uniform(pending_keys[index], salt) * envelopes[walk]
            current = positions[walk]
            factor = (
                return_weight
                if proposal == previous_vertex
                else 1.0
                if arc_indices[index] >= 0
                else outward_weight
            )
            is_unbiased = (proposal == TERMINATED) | (previous_vertex == TERMINATED)
            is_return = (height >= max_bias) & ~is_unbiased
            is_accepted = is_unbiased | is_return | (height < factor)
            positions[walk] = (
                (previous_vertex if is_return else proposal) if is_accepted else current
            )
            pending[rejected_count] = walk
            proposed[rejected_count] = current
            pending_keys[rejected_count] = pending_keys[index]
            pending_previous[rejected_count] = previous_vertex
            rejected_count += np.uint64(~is_accepted)
        pending_count = int(np.int64(rejected_count))
        attempts += 1
        if attempts % _ATTEMPTS_PER_SCAN == 0:
            rejected = pending[:pending_count]
            pending_count = 0
            salt = hash_uint64(np.uint64(_SCAN_SALT + step))
            for walk in rejected:
                if indptr[positions[walk] + 1] - indptr[positions[walk]] <= attempts:
                    positions[walk] = _sample_exact_step(
                        bias, previous[walk], positions[walk], _draw_uniform(keys[walk], salt)
                    )
                else:
                    pending[pending_count] = walk
                    proposed[pending_count] = positions[walk]
                    pending_keys[pending_count] = keys[walk]
                    pending_previous[pending_count] = previous[walk]
                    pending_count += 1


@compile_kernel
def generate_walks(
    table: AliasTable,
    bias: Node2VecBias,
    restart: float,
    starts: np.ndarray,
    keys: np.ndarray,
    length: int,
    vertices: np.ndarray,
    end_offsets: np.ndarray,
) -> None:
    """Generate a walk of at most `length` vertices from each start, concatenated in `vertices`.

    `restart` is the restart probability per step. `starts`, `keys` and `end_offsets` have shape
    (walks,), and `vertices` (walks * length,). Modifies `vertices` and `end_offsets`, which
    receives each walk's end offset in `vertices`.
    """
    paths = np.empty((length, _BATCH_SIZE), vertices.dtype)
    written_count = 0
    for batch_offset in range(0, len(starts), _BATCH_SIZE):
        batch_starts = starts[batch_offset : batch_offset + _BATCH_SIZE]
        batch_keys = keys[batch_offset : batch_offset + _BATCH_SIZE]
        positions = batch_starts.copy()
        previous = np.full(len(batch_starts), TERMINATED)
        current = batch_starts.copy()
        for step in range(length):
            if step and (bias.return_weight != 1 or bias.outward_weight != 1):
                _advance_biased(table, bias, previous, positions, batch_keys, step)
                previous, current = current, previous
            elif step:
                advance_walks(table, 0, positions, batch_keys, step)
            if step and restart:
                apply_restarts(positions, batch_starts, batch_keys, step, restart, previous)
            for walk in range(len(positions)):
                paths[np.uint64(step), np.uint64(walk)] = current[np.uint64(walk)] = positions[
                    np.uint64(walk)
                ]
        for walk in range(len(positions)):
            for step in range(length):
                if paths[np.uint64(step), np.uint64(walk)] == TERMINATED:
                    break
                vertices[np.uint64(written_count)] = paths[np.uint64(step), np.uint64(walk)]
                written_count += 1
            end_offsets[batch_offset + walk] = written_count


@compile_kernel
def format_walk_lines(
    text_offsets: np.ndarray,
    text: np.ndarray,
    tokens: np.ndarray,
    end_offsets: np.ndarray,
    lines: np.ndarray,
) -> None:
    """Write each walk to `lines` as one line of space-separated tokens.

    Token w is `text[text_offsets[w] : text_offsets[w + 1]]`. `tokens` has shape (total walk
    length,), and `text` and `lines` (bytes,). Modifies `lines`, and converts `end_offsets`, of
    shape (walks,), from offsets in `tokens` to offsets in `lines`.
    """
    position = 0
    written_count = np.uint64(0)
    for walk in range(len(end_offsets)):
        while position < end_offsets[walk]:
            prefetch(text_offsets, tokens[min(position + 2 * _PREFETCH_DISTANCE, len(tokens) - 1)])
            prefetch(
                text, text_offsets[tokens[min(position + _PREFETCH_DISTANCE, len(tokens) - 1)]]
            )
            for byte in range(
                np.uint64(text_offsets[tokens[position]]),
                np.uint64(text_offsets[tokens[position] + 1]),
            ):
                lines[written_count] = text[byte]
                written_count += np.uint64(1)
            position += 1
            lines[written_count] = _NEWLINE if position == end_offsets[walk] else _SPACE
            written_count += np.uint64(1)
        end_offsets[walk] = written_count
