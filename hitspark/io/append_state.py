"""The state of a store's existing rows that determines how an appended batch is read."""

import math
from typing import NamedTuple


class AppendState(NamedTuple):
    """The id types and time unit of a store's existing rows. The defaults mean no rows."""

    float_roles: frozenset[str] = frozenset()  # as in `ReadStats`
    text_roles: frozenset[str] = frozenset()  # as in `ReadStats`
    time_unit: str | None = None  # a `TimeScale.unit`
    last_time: float = -math.inf


EMPTY_APPEND_STATE = AppendState()
