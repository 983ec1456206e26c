"""Reading delimited text and JSON Lines."""
