"""What `TEKIOptimizer` and `solve` share: options, the loop, stopping and saving."""
