"""Imported by the process that `forked.ForkedServer` forks its servers from."""

import gc

import stackppr_server.app.cli
import stackppr_server.app.http.server  # noqa: F401
from stackppr_server.queries.warmup import compile_kernels

compile_kernels()
gc.freeze()
