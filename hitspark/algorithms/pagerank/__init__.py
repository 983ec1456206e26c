"""Personalized PageRank: by power iteration, by reverse push for all vertices, or for one query."""
