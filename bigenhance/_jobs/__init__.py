"""From inputs to outputs: one job, a batch of them, or the replay of one."""
