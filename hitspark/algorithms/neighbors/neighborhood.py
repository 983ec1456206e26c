"""A neighborhood that grows around a target until no non-member can be close to it."""

import numpy as np

from hitspark.algorithms.hitting.truncation import Truncation
from hitspark.kernels.bounds import add_in_neighbors, add_members, bound_closeness
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block

# With a discount, steps that gain less than this fraction of `max_time` are only bounded.
TAIL_TOLERANCE = 1e-5


class NeighborhoodWorkspace:
    """The graph-sized arrays of a `Neighborhood`, which are reused between targets."""

    def __init__(self, vertex_count: int) -> None:
        self.slots = np.full(vertex_count, -1, np.int32)  # the index in `members`, or -1
        self.members = np.empty(vertex_count, np.int64)
        self.member_count = 0


class Neighborhood:
    """The vertices around a target, with bounds on their closeness to it.

    `lower_bound` and `upper_bound` have an entry per member, and `outside_bound` is an upper bound
    for all non-members. The cost per target depends only on the members, not on the graph's size.
    """

    def __init__(
        self,
        full_graph: Block,
        truncation: Truncation,
        max_members: int,
        workspace: NeighborhoodWorkspace,
    ) -> None:
        outgoing, incoming = (
            get_adjacency(full_graph, is_incoming, persist=True) for is_incoming in (False, True)
        )
        self._graph = outgoing, incoming, full_graph.inverse_out_weight
        self._gains, self._tail = truncation.compute_gains(TAIL_TOLERANCE)
        self._workspace = workspace
        self._slots = workspace.slots
        self._max_members = max_members
        self._target_count = 0

    @property
    def members(self) -> np.ndarray:
        """The member vertices, with the targets first."""
        return self._workspace.members[: self._workspace.member_count]

    @property
    def can_grow(self) -> bool:
        """Whether adding members is possible, and could lower `outside_bound`."""
        has_capacity = self._workspace.member_count < len(self._member_buffer)
        return self.outside_bound > self._tail and has_capacity

    def reset_to_targets(self, targets: np.ndarray) -> None:
        """Reset the members to `targets` and their in-neighbors."""
        self._slots[self.members] = -1
        self._member_buffer = self._workspace.members[: len(targets) + self._max_members]
        self._workspace.member_count = self._target_count = add_members(
            self._slots, self._member_buffer, 0, targets
        )
        self._expand_members(np.arange(self._target_count))
        self._update_bounds()

    def grow_to_threshold(self, threshold: float, extra_members: np.ndarray | None = None) -> None:
        """Add `extra_members`, and expand until `outside_bound` is at most `threshold`.

        This is Algorithm 2 of Sarkar's thesis, with many members expanded between bound updates. It
        stops early if the neighborhood is full.
        """
        previous_count = self._workspace.member_count
        if extra_members is not None:
            self._workspace.member_count = add_members(
                self._slots, self._member_buffer, self._workspace.member_count, extra_members
            )
        if self._workspace.member_count > previous_count:
            self._update_bounds()
        while self.outside_bound > threshold and self.can_grow:
            # The thesis expands the boundary member with the largest upper bound. Those whose
            # lower bound is nearly as large would be next, so they are expanded with it.
            lower_bound = self.lower_bound[self._boundary]
            upper_bound = self.upper_bound[self._boundary]
            should_expand = (lower_bound >= min(threshold, lower_bound.max()) / 2) & (
                lower_bound > 0
            )
            should_expand[upper_bound.argmax()] = True
            self._expand_members(self._boundary[should_expand])
            self._update_bounds()

    def get_bounds(self, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return lower and upper bounds on the closeness from any `vertices` to the target."""
        slots = self._slots[vertices]
        is_outside = slots < 0
        lower_bound = np.where(is_outside, 0, self.lower_bound[slots])
        return lower_bound, np.where(is_outside, self.outside_bound, self.upper_bound[slots])

    def _expand_members(self, slots: np.ndarray) -> None:
        """Add the in-neighbors of the members at the indices `slots`."""
        incoming = self._graph[1]
        self._workspace.member_count = add_in_neighbors(
            incoming, self._slots, self._member_buffer, self._workspace.member_count, slots
        )

    def _update_bounds(self) -> None:
        """Recompute the bounds and the boundary for the current members."""
        bounds, self.outside_bound, self._boundary = bound_closeness(
            *self._graph, self._slots, self.members, self._target_count, self._gains, self._tail
        )
        self.lower_bound, self.upper_bound = bounds.T
