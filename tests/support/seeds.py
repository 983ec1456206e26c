"""Random seed parameters for property-based tests."""

import pytest


def make_seed_params(quick_count, total_count):
    """Return the seeds in `range(total_count)`. Those from `quick_count` on are `long`."""
    return [
        *range(quick_count),
        *(pytest.param(seed, marks=pytest.mark.long) for seed in range(quick_count, total_count)),
    ]
