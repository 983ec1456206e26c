"""JIT-compiled Numba kernels over NumPy arrays. This package never imports Spark.

Each kernel's docstring gives its formula, the shapes of its arrays, and the arrays that it
modifies. In shapes, n is the number of vertices. A `Csr` whose `data` is empty has unit weights.

Two idioms recur in hot loops. An index is cast to an unsigned type so that Numba omits its check
for negative indices. A branchless append writes `array[count]` unconditionally and then adds a
boolean to `count`, so such an array needs one spare element.
"""
