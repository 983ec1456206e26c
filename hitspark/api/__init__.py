"""One module per command, which validates its arguments, opens the graph and runs an algorithm."""
