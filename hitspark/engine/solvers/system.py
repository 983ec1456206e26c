"""One block's rows of a linear system, during a solve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hitspark.kernels.sparse_product import allocate_aligned_zeros
from hitspark.store.blocks import Block


@dataclass(slots=True)
class LinearSystem[S]:
    """A block's part of x = b + P x, with vectors of shape (vertices, systems)."""

    is_free: np.ndarray  # Boolean, of shape (vertices,)
    b: np.ndarray  # 0 at the fixed vertices
    x: np.ndarray
    residual: np.ndarray  # b + P x - x
    caller_state: S  # carried through the solve unchanged
    error_scale: np.ndarray | None = None  # per-vertex scale, for a relative-error solve
    next_guess: np.ndarray | None = None  # if requested, approximates y in y = x + P y

    @staticmethod
    def make_initializer(
        build_system: Callable[[Block, S], tuple[np.ndarray, np.ndarray]],
    ) -> Callable[[Block, S], LinearSystem[S]]:
        """Return a function that creates a block's system, with x = 0.

        `build_system` returns the block's mask of free vertices and its right-hand side b.
        """

        def initialize_system(block: Block, state: S) -> LinearSystem[S]:
            is_free, b = build_system(block, state)
            b = np.where(is_free[:, None], b, 0.0)
            return LinearSystem(is_free, b, allocate_aligned_zeros(*b.shape), b.copy(), state)

        return initialize_system

    @property
    def residual_scale(self) -> np.ndarray:
        """The divisor of the residual in convergence tests."""
        return np.maximum(np.abs(self.b), 1) if self.error_scale is None else self.error_scale
