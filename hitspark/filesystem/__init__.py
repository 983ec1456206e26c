"""Paths, scratch space, locks and atomic outputs."""
