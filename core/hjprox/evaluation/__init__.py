"""Turning points into values of black boxes."""
