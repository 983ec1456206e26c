"""Building, opening and caching the Parquet store."""
