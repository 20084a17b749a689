"""Fits a partitioned cohort where it lies. Dask is loaded only when one is fitted."""

from fastmsm.distributed import binding  # noqa: F401 (it registers with `bind`)
