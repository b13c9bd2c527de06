"""Layer 4: the methods."""
