"""Seed-set expansion (local community detection) by hitting times, after Foss et al. (2020)."""
