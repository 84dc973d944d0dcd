"""Basis pursuit as a cone program."""
