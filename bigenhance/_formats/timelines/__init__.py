"""Edit decision lists and other timelines."""
