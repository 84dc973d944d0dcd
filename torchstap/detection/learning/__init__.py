"""Learning the dictionary from clutter."""
