"""Truncation of hitting times, by a horizon or by a discount."""

import math
from dataclasses import dataclass

import numpy as np

TOLERANCE = 1e-13  # as a fraction of `Truncation.max_time`


@dataclass(frozen=True)
class Truncation:
    """A horizon, or else a discount, that keeps every time finite."""

    horizon: int
    discount: float | None = None  # if set, `horizon` is ignored

    @property
    def max_time(self) -> float:
        """The time of a walk that never arrives."""
        return self.horizon if self.discount is None else 1 / (1 - self.discount)

    def count_steps(self, tolerance: float = TOLERANCE) -> int:
        """Return the last step at which a first visit gains over `tolerance` times `max_time`."""
        if self.discount is None:
            return self.horizon - 1
        return math.ceil(math.log(tolerance) / math.log(self.discount))

    def compute_gains(self, tolerance: float = TOLERANCE) -> tuple[np.ndarray, float]:
        """Return the gain of a first visit at step 0, 1, ..., and the maximum of any later step."""
        steps = np.arange(self.count_steps(tolerance) + 2.0)
        gains = (
            self.horizon - steps if self.discount is None else self.max_time * self.discount**steps
        )
        return gains[:-1], float(gains[-1])
