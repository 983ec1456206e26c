"""Reading the relations of a heterogeneous graph."""
