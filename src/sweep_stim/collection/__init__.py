"""Collects sinter statistics, on this machine or on a Dask cluster."""

from sweep_stim.collection.records import read_stats
from sweep_stim.collection.run import collect

__all__ = ["collect", "read_stats"]
