"""JPEG 2000, which is only read."""
