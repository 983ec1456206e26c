"""Selecting the columns of an input."""
