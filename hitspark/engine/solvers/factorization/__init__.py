"""Solving the linear systems of a Markov chain that is held in one task's memory.

Vertices that are cheap to eliminate are eliminated exactly. The rest, the core, is solved by a
Krylov method, with a sampled elimination of the core as its preconditioner.
"""
