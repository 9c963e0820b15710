"""A reel of numbered files, each in one of the other formats."""
