"""Imported by the process that `forked.ForkedServer` forks its servers from."""

import gc

import app.cli
import app.http.processes.server  # noqa: F401
from queries.warmup import compile_kernels

compile_kernels()
gc.freeze()
