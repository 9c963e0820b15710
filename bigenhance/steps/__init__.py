"""The enhancement methods."""
