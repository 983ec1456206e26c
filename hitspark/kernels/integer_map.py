"""Bulk operations on a Numba dict from 64-bit ids to vertex indices, which needs no boxed keys."""

import numpy as np

from hitspark.kernels.jit import compile_kernel


@compile_kernel
def create_integer_map() -> dict[int, int]:
    """Return an empty map."""
    mapping = {}
    mapping[int(np.int64(0))] = int(np.int64(0))  # from which Numba infers the types
    mapping.clear()
    return mapping


@compile_kernel
def get_values(mapping: dict[int, int], keys: np.ndarray) -> np.ndarray:
    """Return the value of each of `keys`, or -1."""
    values = np.empty(len(keys), np.int64)
    for index, key in enumerate(keys):
        values[index] = mapping.get(key, -1)
    return values


@compile_kernel
def set_values(mapping: dict[int, int], keys: np.ndarray, values: np.ndarray) -> None:
    """Map each of `keys` to its entry of `values`, or remove it if that is -1."""
    for index, key in enumerate(keys):
        if values[index] < 0:
            del mapping[key]
        else:
            mapping[key] = values[index]
