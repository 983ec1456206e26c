"""Readers of edge lists, graph formats and id lists. docs/input.md states the rules."""
