"""Fitting a dictionary to a radar's own clutter."""
