"""Top-k nearest neighbors by hitting or commute time: exact, or within a slack by local bounds."""
