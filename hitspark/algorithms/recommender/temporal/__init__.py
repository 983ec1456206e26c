"""The recommender that blends short walks with recent popularity."""
