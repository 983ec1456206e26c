"""Scores for specified vertex pairs: link measures, untruncated times and a fitted classifier.

`vertex_lookup` resolves the pairs' ids, and `run` passes the pairs to each `scorer.PairScorer`.
"""
