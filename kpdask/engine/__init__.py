"""Everything that runs on dask: staging, passes, clusters, checkpoints and progress."""
