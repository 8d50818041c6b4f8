"""Many batteries, each replayed by itself, on this machine's cores or on a Dask cluster."""
