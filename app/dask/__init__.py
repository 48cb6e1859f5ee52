"""Builds and many-source jobs on a Dask cluster. Dask is imported only once one is asked for."""

from stackppr_server.app.dask.building import build
from stackppr_server.app.dask.connection import connect
from stackppr_server.app.dask.ranking import rank

__all__ = ["build", "connect", "rank"]
