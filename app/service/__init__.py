"""Graphs in memory, kept in step with the data directory. Every call is thread-safe."""

from stackppr_server.app.service.config import ServiceConfig
from stackppr_server.app.service.graph import LiveGraph
from stackppr_server.app.service.info import GraphInfo
from stackppr_server.app.service.jobs import Job
from stackppr_server.app.service.offline import Installed, check_install, install_graph, open_graph
from stackppr_server.app.service.service import Service
from stackppr_server.app.service.serving import View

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
]
