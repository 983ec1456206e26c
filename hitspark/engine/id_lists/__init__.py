"""Resolve the ids that a caller provides against an opened store."""
