"""Spilled arrays round-trip through files, and only a small header stays in memory."""

import numpy as np
import pyarrow as pa
import pytest

from hitspark.filesystem.files import Location
from hitspark.filesystem.spill import spill_items
from hitspark.kernels.jit import as_read_only

LARGE_ARRAY = np.random.default_rng(0).random((300, 8))


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize(
    "array",
    [LARGE_ARRAY, LARGE_ARRAY.T, LARGE_ARRAY[::2, 1:], as_read_only(LARGE_ARRAY), LARGE_ARRAY[:0]],
)
def test_any_array_layout_round_trips_outside_header(tmp_path, array, mapped):
    directory, ids = Location.from_path(tmp_path / "new"), pa.array(map(str, range(500)))
    ((key, spilled),) = spill_items(directory, [(7, {"array": array, "ids": ids})])
    restored = spilled.restore_item(directory, mapped)
    assert (key, restored["ids"], restored["array"].flags.writeable) == (
        7,
        ids,
        array.flags.writeable,
    )
    np.testing.assert_array_equal(restored["array"], array)
    assert len(spilled.header) < 1000


def test_read_only_array_is_written_once_and_other_keys_are_not_spilled(tmp_path):
    shared_array, directory = as_read_only(LARGE_ARRAY), Location.from_path(tmp_path)
    items = list(
        spill_items(
            directory, [(0, [shared_array]), (0, (shared_array, 1)), (1, LARGE_ARRAY)], only_key=0
        )
    )
    assert list(directory.list_file_sizes().values()) == [LARGE_ARRAY.nbytes]
    assert (items[1][1].restore_item(directory)[0] == LARGE_ARRAY).all()
    assert items[2][1] is LARGE_ARRAY


def test_truncated_spill_file_is_rejected(tmp_path):
    ((_, spilled),) = spill_items(Location.from_path(tmp_path), [(0, LARGE_ARRAY)])
    (tmp_path / spilled.file_name).write_bytes(b"short")
    with pytest.raises(OSError, match="is truncated"):
        spilled.restore_item(Location.from_path(tmp_path))
