"""The screened Poisson equation."""
