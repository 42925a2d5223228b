"""Work on the partitions of a Dask DataFrame."""
