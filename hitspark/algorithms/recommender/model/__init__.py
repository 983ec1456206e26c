"""The stored recommender: its format, id index, serving and batch inference."""
