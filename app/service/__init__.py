"""Graphs in memory, kept in step with the data directory. Every call is thread-safe."""

from app.service.config import ServiceConfig
from app.service.graph import LiveGraph
from app.service.info import GraphInfo
from app.service.jobs import Job
from app.service.offline import Installed, check_install, install_graph, open_graph, open_state
from app.service.service import Service
from app.service.serving import View

__all__ = [
    "GraphInfo",
    "Installed",
    "Job",
    "LiveGraph",
    "Service",
    "ServiceConfig",
    "View",
    "check_install",
    "install_graph",
    "open_graph",
    "open_state",
]
