"""Look-up tables and colour decision lists."""
