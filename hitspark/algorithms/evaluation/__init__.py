"""Offline evaluation of link prediction: train/test splits, candidate scoring and metrics."""
