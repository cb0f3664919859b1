"""Collects sinter statistics, on this machine or on a Dask cluster."""

from sweep_stim.collection.collecting import collect
from sweep_stim.collection.reading import read_stats

__all__ = ["collect", "read_stats"]
