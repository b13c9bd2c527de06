"""The parts that methods share, each of which exists once."""
