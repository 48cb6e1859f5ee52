"""Builds and many-source jobs on a Dask cluster. Dask is imported only once one is asked for."""

from app.dask.building import build
from app.dask.connection import connect
from app.dask.ranking import rank

__all__ = ["build", "connect", "rank"]
