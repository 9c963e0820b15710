"""Hue-preserving contrast enhancement. ``step`` has its equations and keys."""
