"""All-vertex top-k, by a reverse push from each target and one shuffle.

Each task holds the full graph and pushes some columns (`columns`). The entries are shuffled to the
tasks that own their rows (`rows`). The push threshold is first calibrated on a sample (`run`).

A push from target t computes score(v, t) for many v. That is a forward entry of row v, and a
reverse entry of row t. A round-trip measure, such as commute time, adds the two.
"""
