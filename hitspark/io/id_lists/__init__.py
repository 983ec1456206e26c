"""Reading lists of ids, pairs and labels."""
