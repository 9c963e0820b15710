"""Evens out the light on pages and in mosaics."""
