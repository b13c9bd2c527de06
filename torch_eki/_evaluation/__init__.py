"""Layer 3: points in, outputs and a failure mask out."""
