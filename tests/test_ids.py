"""Id factorization and lookup, compared with NumPy and plain Python."""

import numpy as np
import pyarrow as pa
import pytest

from hitspark import ids


@pytest.mark.parametrize("kernel_threshold", [0, 10**9])
@pytest.mark.parametrize("distinct_count", [0, 1, 512, 513, 20_000])  # initial capacity: 512
def test_factorize_sorted_matches_numpy_unique(monkeypatch, kernel_threshold, distinct_count):
    monkeypatch.setattr(ids, "_MIN_IDS_FOR_KERNEL", kernel_threshold)
    rng = np.random.default_rng(distinct_count)
    pool = np.r_[0, -1, -(2**63), 2**63 - 1, rng.integers(-(2**63), 2**63 - 1, distinct_count)][
        :distinct_count
    ]
    values = rng.permutation(np.tile(pool, 3))
    distinct, codes = ids.factorize_sorted(pa.array(np.r_[7, values])[1:])
    expected, positions = np.unique(values, return_inverse=True)
    assert (distinct.to_pylist(), codes.tolist()) == (expected.tolist(), positions.tolist())


@pytest.mark.parametrize("min_id", [-(2**63), -5, 2**61])
@pytest.mark.parametrize("id_range", [9, 2**61 - 1, 2**61])  # 3 ids leave 61 bits
def test_factorize_sorted_handles_ranges_around_packing_limit(min_id, id_range):
    distinct, codes = ids.factorize_sorted(pa.array([min_id + id_range, min_id, min_id + 1]))
    assert distinct.to_pylist() == [min_id, min_id + 1, min_id + id_range]
    assert codes.tolist() == [2, 0, 1]


@pytest.mark.parametrize(("id_type", "convert"), [(ids.INTEGER, int), (ids.TEXT, str)])
@pytest.mark.parametrize("known_ids", [[], [4], [1, 4, 5, 8]])
def test_find_positions_returns_index_or_minus_one(id_type, convert, known_ids):
    sorted_ids, query_ids = (
        pa.array(map(convert, values), id_type) for values in (known_ids, range(10))
    )
    expected = [known_ids.index(value) if value in known_ids else -1 for value in range(10)]
    assert ids.find_positions(sorted_ids, query_ids).tolist() == expected


@pytest.mark.parametrize("min_id", [-(2**63), -5, 2**63 - 50])
def test_factorize_sorted_matches_numpy_unique_on_dense_ids(min_id):
    values = min_id + np.random.default_rng(0).integers(50, size=60)
    distinct, codes = ids.factorize_sorted(pa.array(values))
    expected, positions = np.unique(values, return_inverse=True)
    assert (distinct.to_pylist(), codes.tolist()) == (expected.tolist(), positions.tolist())
