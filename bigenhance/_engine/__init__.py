"""Plan the stages of a run and execute them on dask."""
