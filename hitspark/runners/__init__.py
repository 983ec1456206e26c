"""Where tasks run: in this process, on Spark's RDDs, or through Spark Connect."""
