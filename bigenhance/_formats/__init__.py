"""One module a format: read a window, write a tile."""
