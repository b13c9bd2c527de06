"""The problem as users state it, checked and normalised once."""
