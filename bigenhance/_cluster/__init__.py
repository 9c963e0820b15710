"""Where tasks run: local workers, someone else's scheduler, or the jobs of a queue."""
