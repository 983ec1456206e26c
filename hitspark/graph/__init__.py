"""An in-memory graph, with the arrays that local algorithms need."""
