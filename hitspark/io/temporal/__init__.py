"""Time windows and time outliers."""
