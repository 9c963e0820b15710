"""Automatic Color Enhancement. ``step`` has its equations and keys."""
