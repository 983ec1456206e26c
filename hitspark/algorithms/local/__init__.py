"""Local push methods, which answer one query from its neighborhood in an in-memory graph."""
