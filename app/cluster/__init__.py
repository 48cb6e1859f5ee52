"""Builds and many-source jobs on a Dask cluster. Dask is imported only once one is asked for."""

from app.cluster.building import build
from app.cluster.connection import connect
from app.cluster.ranking import rank

__all__ = ["build", "connect", "rank"]
