"""``bigenhance preview``: a quick picture of what a pipeline will do."""
