"""Where runs are made: each in a process apart, on this machine or on a Dask cluster."""
