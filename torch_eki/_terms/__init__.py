"""Layer 1: the terms of the problem. Input from users is checked and normalised here."""
