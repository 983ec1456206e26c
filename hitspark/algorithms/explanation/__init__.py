"""Explaining a vertex's proximity to seeds, by top paths and first-passage probabilities."""
