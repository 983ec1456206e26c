"""Solvers for x = b + P x at the free vertices, with x = 0 at the others.

`solve.py` starts with conjugate gradients on an undirected graph, and BiCGSTAB on a directed one.
Where those converge slowly or lose digits, it changes to the sparse factorization of
`factorization/`, which `substructuring.py` applies on either plan.
"""
