"""The recommender that weights metapaths."""
