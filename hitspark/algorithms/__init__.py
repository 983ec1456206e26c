"""The graph algorithms, each written once against the engine's operator."""
