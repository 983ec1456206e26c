"""The execution engine: both plans behind one operator, solvers, ranking and results.

It is independent of any particular algorithm.
"""
