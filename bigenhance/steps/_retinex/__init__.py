"""Retinex as a Poisson equation. ``step`` has its equations and keys."""
