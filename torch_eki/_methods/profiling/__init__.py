"""Profile-likelihood intervals (Venzon and Moolgavkar 1988; Raue et al. 2009)."""
