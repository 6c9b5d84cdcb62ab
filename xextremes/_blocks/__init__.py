"""Passes over blocks of cells. The only code that builds or runs dask graphs."""
