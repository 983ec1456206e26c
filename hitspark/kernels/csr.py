"""A compressed sparse row (CSR) matrix as a named tuple, which Numba kernels can take."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

STORED_NAMES = ("pointers", "ends", "weights")  # of indptr, indices and data, on disk


def concatenate_ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the integers of `range(start, start + length)` for each start and length, in order."""
    return np.arange(lengths.sum()) + (starts + lengths - lengths.cumsum()).repeat(lengths)


class Rows(NamedTuple):
    """A sparse matrix whose row i has the columns indices[starts[i] : stops[i]]."""

    starts: np.ndarray  # of shape (rows,)
    stops: np.ndarray  # of shape (rows,)
    indices: np.ndarray  # may have gaps between the rows
    data: np.ndarray  # of the shape of `indices`, or empty when every entry is 1

    def count_entries(self, rows: np.ndarray) -> int:
        """Return the total length of `rows`."""
        return int((self.stops[rows] - self.starts[rows]).sum())


class Csr(NamedTuple):
    """A sparse matrix whose row i has the columns indices[indptr[i] : indptr[i + 1]]."""

    indptr: np.ndarray  # of shape (rows + 1,)
    indices: np.ndarray  # of shape (entries,)
    data: np.ndarray  # of shape (entries,), or empty when every entry is 1

    @staticmethod
    def from_scipy(matrix: Any) -> Csr:
        """Wrap the arrays of a SciPy compressed sparse matrix, without copying them."""
        return Csr(matrix.indptr, matrix.indices, matrix.data)

    @staticmethod
    def from_stored(arrays: Mapping[str, np.ndarray], prefix: str = "") -> Csr:
        """Wrap the `arrays` whose keys are `prefix` followed by each of `STORED_NAMES`."""
        return Csr(*(arrays[prefix + name] for name in STORED_NAMES))

    def to_rows(self) -> Rows:
        """Return a view of the matrix in the layout that an updated graph also has."""
        return Rows(self.indptr[:-1], self.indptr[1:], self.indices, self.data)

    def get_row(self, row: int) -> np.ndarray:
        """Return the column indices of `row`."""
        return self.indices[self.indptr[row] : self.indptr[row + 1]]

    @property
    def row_indices(self) -> np.ndarray:
        """The row index of each entry, as in the COO format."""
        return np.arange(len(self.indptr) - 1).repeat(self.indptr[1:] - self.indptr[:-1])

    def take_rows(self, rows: np.ndarray) -> Csr:
        """Return the submatrix of `rows`, in the given order."""
        row_starts = self.indptr[rows]
        lengths = self.indptr[rows + 1] - row_starts
        indptr = np.append(0, np.cumsum(lengths))
        entries = concatenate_ranges(row_starts, lengths)
        return Csr(
            indptr, self.indices[entries], self.data[entries] if len(self.data) else self.data
        )
