"""Screening: score every vertex by its similarity to a set of seed vertices.

Walks from cross-validation `folds` of the seeds give the `features`. Several fixed `measures` and a
fitted `classifier` are compared in a `backtest` on the held-out seeds, and `screener` ranks the
vertices by the best.

With `dated_seeds`, `walk_forward` computes the score instead, from `snapshots` at earlier times.
Either score is decomposed into `contributions`.
"""
