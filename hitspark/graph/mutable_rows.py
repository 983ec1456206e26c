"""A sparse matrix that is updated in place, in the layout of `kernels/mutable_rows.py`."""

import numpy as np

from hitspark.kernels import mutable_rows as kernel
from hitspark.kernels.csr import Csr, Rows, concatenate_ranges
from hitspark.kernels.jit import as_read_only

_NO_WEIGHTS = np.empty(0)


class MutableRows:
    """The sorted rows of a square matrix, with a weight, two times, both or neither per entry."""

    def __init__(self, matrix: Csr, values: np.ndarray) -> None:
        """Copy the entries of `matrix`, whose `values` have the shape (fields, entries)."""
        self.entry_count = len(matrix.indices)
        self.bounds = np.array([matrix.indptr[:-1], matrix.indptr[1:], matrix.indptr[1:]], np.int64)
        self._pool_end = 0
        self.indices: np.ndarray = matrix.indices.astype(np.uint32)
        self.values = np.array(values, float, order="C")
        self._repack()

    @property
    def weights(self) -> np.ndarray:
        """The weight at each position of the pool, or an empty array if all are 1."""
        return self.values[0] if len(self.values) % 2 else _NO_WEIGHTS

    def get_view(self, index_type: type) -> Rows:
        """Return read-only rows, which are valid until the next update."""
        indices: np.ndarray = self.indices.view(index_type)
        arrays = self.bounds[0], self.bounds[1], indices, self.weights
        return Rows(*map(as_read_only, arrays))

    def find_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the position in the pool of each entry, or -1."""
        return kernel.find_entries(self.bounds, self.indices, rows, columns)

    def list_entries(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row, the column and the position in the pool of each entry of `rows`."""
        starts = self.bounds[0, rows]
        lengths = self.bounds[1, rows] - starts
        positions = concatenate_ranges(starts, lengths)
        return rows.repeat(lengths), self.indices[positions].astype(np.int64), positions

    def update_entries(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, mode: int
    ) -> None:
        """Apply a mode of `kernels/mutable_rows.py` to each entry, in order."""
        while True:
            handled_count, self._pool_end, count_change = kernel.update_entries(
                self.bounds, self.indices, self.values, self._pool_end, rows, columns, values, mode
            )
            self.entry_count += count_change
            if handled_count == len(rows):
                return
            rows, columns = rows[handled_count:], columns[handled_count:]
            values = values[:, handled_count:].copy()
            self._repack()

    def add_weights(self) -> None:
        """Give each entry of an unweighted matrix the weight 1."""
        self.values = np.vstack([np.ones(len(self.indices)), self.values])

    def resize(self, row_count: int) -> None:
        """Append empty rows, up to `row_count`."""
        self.bounds = np.pad(self.bounds, [(0, 0), (0, row_count - self.bounds.shape[1])])

    def _repack(self) -> None:
        """Move the rows to a new pool, which drops the gaps and has space for any row to double."""
        size = 7 * self.entry_count // 2 + 2 * self.bounds.shape[1] + 4
        indices, values = np.zeros(size, np.uint32), np.zeros((len(self.values), size))
        self._pool_end = kernel.repack_rows(self.bounds, self.indices, self.values, indices, values)
        self.indices, self.values = indices, values
