"""Layer 2: pure functions on tensors."""
