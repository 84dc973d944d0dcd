"""Learning the radar's flaws from clutter."""
