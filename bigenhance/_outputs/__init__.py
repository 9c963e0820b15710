"""A finished output: its record, how it is published, what it may replace, and its checks."""
