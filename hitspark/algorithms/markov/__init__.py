"""Untruncated quantities of a Markov chain.

The formulas in `absorption.py`, `stationary.py` and `passage.py` are written once, against the
interface of `chain.py`. `matrix_chain.py` implements it in memory, and `graph_chain.py` on either
plan. `moments.py` has the higher moments of a hitting time.
"""
