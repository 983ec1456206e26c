"""Balls: for each of many seed sets, the vertices that short random walks visit most often.

A batch of balls is a matrix of vertices with one row per ball, padded with -1. `links` has a row
for each of those vertices, in the same order.

The hash tables hold vertex + 1, with 0 in free slots. Their load is low and their loops have no
other branch, since a mispredicted branch costs more than all else that is done for an arc.
"""

import numpy as np

from hitspark.kernels.csr import Csr, Rows
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.selection import find_kth_largest
from hitspark.kernels.simd import prefetch

_PREFETCH_DISTANCE = 4  # in rows


@compile_kernel(inline=True, allocates=False)
def _find_slot(table: np.ndarray, vertex: int) -> np.uint64:
    """Return the slot of `vertex` in `table`, of shape (2^k,), or the free one that it gets."""
    key, mask = np.int64(vertex) + 1, np.uint64(len(table) - 1)
    slot = np.uint64(key * 0x61C8864680B583EB >> 32) & mask
    while (np.int64(table[slot]) - 1) | ((np.int64(table[slot]) ^ key) - 1) >= 0:
        slot = (slot + np.uint64(1)) & mask
    return slot


@compile_kernel
def _count_slots(min_count: int) -> int:
    """Return the least power of two that is at least `min_count`."""
    slot_count = 1
    while slot_count < min_count:
        slot_count *= 2
    return slot_count


@compile_kernel(inline=True, allocates=False)
def _get_arcs(links: Rows, row: int) -> range:
    """Return the positions of the arcs of `row`, and prefetch those of a later row."""
    prefetch(links.indices, links.starts[min(row + _PREFETCH_DISTANCE, len(links.starts) - 1)])
    return range(np.uint64(links.starts[row]), np.uint64(links.stops[row]))


@compile_kernel
def grow_balls(
    balls: np.ndarray, mass: np.ndarray, links: Rows, degree: np.ndarray, max_size: int
) -> None:
    """Extend each ball, up to `max_size` members, by the vertices that receive the most mass.

        mass(v) = Σ_u mass(u) weight(u, v) / Σ_w weight(u, w),   over the members u.

    `balls` and `mass` have shape (balls, width). `degree`, of shape (members,), holds the degrees
    in the full graph; a hub whose row is truncated sends no mass. Modifies `balls` and `mass`.
    """
    starts, stops, indices, weights = links
    keys, received_mass = np.zeros(0, np.uint32), np.zeros(0)
    end_row = 0
    for ball in range(len(balls)):
        first_row, member_count, entry_count = end_row, 0, 0
        while member_count < balls.shape[1] and balls[ball, member_count] >= 0:
            entry_count += 1 + stops[end_row] - starts[end_row]
            member_count, end_row = member_count + 1, end_row + 1
        if member_count >= max_size:
            continue
        slot_count = _count_slots(3 * entry_count)
        if len(keys) < slot_count:
            keys, received_mass = np.zeros(slot_count, np.uint32), np.zeros(slot_count)
        table = keys[:slot_count]
        used_slots = np.empty(entry_count + 1, np.uint64)
        for member in range(member_count):
            used_slots[member] = _find_slot(table, balls[ball, member])
            table[used_slots[member]] = balls[ball, member] + 1
        used_count = np.uint64(member_count)
        for row in range(first_row, end_row):
            if not 0 < stops[row] - starts[row] == degree[row]:
                continue
            total_weight = weights[starts[row] : stops[row]].sum() if len(weights) else degree[row]
            mass_per_weight = mass[ball, row - first_row] / total_weight
            for arc in _get_arcs(links, row):
                used_slots[used_count] = slot = _find_slot(table, indices[arc])
                used_count += np.uint64(table[slot] == 0)
                table[slot] = indices[arc] + 1
                received_mass[slot] += mass_per_weight * (weights[arc] if len(weights) else 1.0)
        candidate_slots = used_slots[member_count:used_count]
        candidate_mass = np.empty((len(candidate_slots), 1))
        for index in range(len(candidate_slots)):
            candidate_mass[index, 0] = received_mass[candidate_slots[index]]
        remaining_ties = max_size - member_count
        cutoff_mass = find_kth_largest(candidate_mass, remaining_ties)[0]
        for index in range(len(candidate_slots)):
            remaining_ties -= candidate_mass[index, 0] > cutoff_mass
        for slot in candidate_slots:
            if received_mass[slot] > cutoff_mass or (
                received_mass[slot] == cutoff_mass and remaining_ties > 0
            ):
                remaining_ties -= received_mass[slot] == cutoff_mass
                balls[ball, member_count] = np.int64(table[slot]) - 1
                mass[ball, member_count] = received_mass[slot]
                member_count += 1
        for slot in used_slots[:used_count]:
            table[slot], received_mass[slot] = 0, 0.0


@compile_kernel(inline=True)
def _count_bits(word: np.uint64) -> np.uint64:
    """Return the population count of `word`."""
    word -= (word >> np.uint64(1)) & np.uint64(0x5555555555555555)
    pair_mask = np.uint64(0x3333333333333333)
    word = (word & pair_mask) + ((word >> np.uint64(2)) & pair_mask)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return (word * np.uint64(0x0101010101010101)) >> np.uint64(56)


@compile_kernel
def extract_ball_subgraphs(balls: np.ndarray, links: Rows) -> tuple[Csr, np.ndarray, np.ndarray]:
    """Return the balls' induced subgraphs, their common neighbor counts, and mean link weights.

        common_counts(u, v) = |N(u) ∩ N(v) ∩ ball|,   of shape (entries,).

    `balls` has shape (balls, width). The members of all balls are numbered consecutively, and those
    numbers index the rows and columns of one block-diagonal matrix. The means, of shape (members,),
    are over the whole rows of `links`. Modifies no argument.
    """
    starts, stops, indices, weights = links
    width = balls.shape[1]
    capacity = max_row_length = 0
    for row in range(len(starts)):
        capacity += 2 * (stops[row] - starts[row])
        max_row_length = max(max_row_length, stops[row] - starts[row])
    subgraph_indptr = np.zeros(len(starts) + 1, np.int32)
    subgraph_indices = np.empty(capacity, np.int32)
    subgraph_weights = np.empty(capacity)
    common_counts = np.empty(capacity)
    mean_weights = np.ones(len(starts))
    dense_weights = np.empty((width, width))
    table = np.empty(_count_slots(16 * width), np.uint32)
    member_by_slot = np.zeros(len(table), np.uint16)
    inner_arcs = np.empty(max_row_length + 1, np.uint64)
    inner_members = np.empty(max_row_length + 1, np.uint16)
    member_offset = 0
    entry_count = 0
    for ball in range(len(balls)):
        table[:] = member_count = 0
        while member_count < width and balls[ball, member_count] >= 0:
            slot = _find_slot(table, balls[ball, member_count])
            table[slot], member_by_slot[slot] = balls[ball, member_count] + 1, member_count
            member_count += 1
        adjacency_bits = np.zeros((member_count, (member_count + 63) // 64), np.uint64)
        for member in range(member_count):
            row = member_offset + member
            inner_count = np.uint64(0)
            for arc in _get_arcs(links, row):
                slot = _find_slot(table, indices[arc])
                inner_arcs[inner_count], inner_members[inner_count] = arc, member_by_slot[slot]
                inner_count += np.uint64(table[slot] != 0)
            for index in range(inner_count):  # set both directions: a hub's row is truncated
                other = np.int64(inner_members[index])
                adjacency_bits[member, other >> 6] |= np.uint64(1) << np.uint64(other & 63)
                adjacency_bits[other, member >> 6] |= np.uint64(1) << np.uint64(member & 63)
                if len(weights):
                    weight = weights[inner_arcs[index]]
                    dense_weights[member, other] = dense_weights[other, member] = weight
            if len(weights) and stops[row] > starts[row]:
                mean_weights[row] = weights[starts[row] : stops[row]].mean()
        for member in range(member_count):
            for word in range(adjacency_bits.shape[1]):
                bits = adjacency_bits[member, word]
                while bits:
                    other = 64 * word + np.int64(_count_bits(~bits & (bits - np.uint64(1))))
                    bits &= bits - np.uint64(1)
                    common_count = np.uint64(0)
                    for word_index in range(adjacency_bits.shape[1]):
                        common_count += _count_bits(
                            adjacency_bits[member, word_index] & adjacency_bits[other, word_index]
                        )
                    subgraph_indices[entry_count] = member_offset + other
                    subgraph_weights[entry_count] = (
                        dense_weights[member, other] if len(weights) else 1.0
                    )
                    common_counts[entry_count] = common_count
                    entry_count += 1
            subgraph_indptr[member_offset + member + 1] = entry_count
        member_offset += member_count
    subgraph = Csr(subgraph_indptr, subgraph_indices[:entry_count], subgraph_weights[:entry_count])
    return subgraph, common_counts[:entry_count], mean_weights


@compile_kernel
def take_first_arcs(arcs: Csr, rows: np.ndarray, max_links: int) -> Csr:
    """Return the first `max_links` entries of each of `rows`, with weights even if all are 1."""
    indptr = np.zeros(len(rows) + 1, np.int64)
    for index in range(len(rows)):
        degree = arcs.indptr[rows[index] + 1] - arcs.indptr[rows[index]]
        indptr[index + 1] = indptr[index] + min(degree, max_links)
    indices, weights = np.empty(indptr[-1], np.int64), np.empty(indptr[-1])
    for index in range(len(rows)):
        offset = arcs.indptr[rows[index]] - indptr[index]
        for entry in range(indptr[index], indptr[index + 1]):
            indices[entry] = arcs.indices[entry + offset]
            weights[entry] = arcs.data[entry + offset] if len(arcs.data) else 1.0
    return Csr(indptr, indices, weights)
