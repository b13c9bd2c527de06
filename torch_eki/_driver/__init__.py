"""Layer 5: what `TEKIOptimizer` and `solve` share, from options to saved state."""
