"""Pure functions: Kalman updates, spectra and the trust-region subproblem."""
