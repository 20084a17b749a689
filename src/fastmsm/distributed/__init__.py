"""Fits a partitioned cohort where it lies. Dask is loaded only when one is fitted."""

from fastmsm.distributed.binding import bind_partitioned

__all__ = ["bind_partitioned"]
