"""Selection and search where NumPy is slow: among many equal values, and within a CSR row."""

import numpy as np

from hitspark.kernels.jit import compile_kernel


@compile_kernel
def replace_heap_min(heap: np.ndarray, value: float) -> None:
    """Replace the root of the min-heap `heap`, of shape (k,), with `value`, and sift it down."""
    parent = 0
    child = 1
    while child < len(heap):
        child += child + 1 < len(heap) and heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[parent] = heap[child]
        parent = child
        child = 2 * child + 1
    heap[parent] = value


@compile_kernel
def find_kth_largest(values: np.ndarray, k: int) -> np.ndarray:
    """Return the `k`-th largest of each column, or 0 if it has fewer than `k` positive values.

    `values` has shape (rows, columns), and is not modified. The result has shape (columns,).
    """
    heaps = np.zeros((values.shape[1], k))
    kth_largest = np.zeros(values.shape[1])
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            if values[row, column] > kth_largest[column]:
                replace_heap_min(heaps[column], values[row, column])
                kth_largest[column] = heaps[column, 0]
    return kth_largest


@compile_kernel
def find_arc(indptr: np.ndarray, indices: np.ndarray, row: int, column: int) -> int:
    """Return the index of the entry (`row`, `column`) in a CSR matrix with sorted rows, or -1.

    `indptr` has shape (rows + 1,) and `indices` (entries,); neither is modified. The binary search
    is branchless.
    """
    position = np.int64(indptr[row])
    count = np.int64(indptr[row + 1] - indptr[row])
    while count > 1:
        half = count >> 1
        position += half * (indices[np.uint64(position + half)] <= column)
        count -= half
    return int(position) if count and indices[np.uint64(position)] == column else -1


@compile_kernel(inline=True)
def bisect_range(values: np.ndarray, start: int, stop: int, value: float) -> int:
    """Return the first position in the sorted `values[start:stop]` whose element is >= `value`."""
    while start < stop:
        middle = (start + stop) >> 1
        if values[np.uint64(middle)] < value:
            start = middle + 1
        else:
            stop = middle
    return start
