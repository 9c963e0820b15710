"""``view``: a page in the browser that shows a result at any zoom, and tunes its pipeline."""
