"""Runs builds and many-source jobs on a Dask cluster. Dask is imported only when it is used."""

from app.dask.building import build
from app.dask.connection import connect
from app.dask.ranking import rank

__all__ = ["build", "connect", "rank"]
