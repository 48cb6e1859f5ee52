"""Writes a line for each event to standard error: JSON for machines, or text for a terminal."""

import asyncio
import logging
import select
import sys
from contextlib import suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

import orjson

from app.cli import printable
from app.settings import Settings

_FLUSH_DELAY = 0.01  # seconds for which the lines of requests are collected
_LEVEL_NAMES = {number: name.lower() for name, number in logging.getLevelNamesMapping().items()}

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

Entry = dict[str, Any]


class Formatter(logging.Formatter):
    """Formats log entries as JSON or text, with the secrets masked."""

    def __init__(self, json: bool, secrets: list[str]) -> None:
        super().__init__()
        self._json = json
        self._secrets = sorted(secrets, key=len, reverse=True)
        self._secrets_in_json = [orjson.dumps(secret)[1:-1].decode() for secret in secrets]

    def format(self, record: logging.LogRecord) -> str:
        """Format a record of the `logging` module."""
        entry = _entry(record.levelno, record.getMessage())
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return self.line(entry)

    def line(self, entry: Entry) -> str:
        """Format one entry, which starts with its time, level and message."""
        if self._json:
            with suppress(TypeError):  # text that is not valid Unicode
                line = orjson.dumps(entry).decode()
                if not any(map(line.__contains__, self._secrets_in_json)):
                    return line
        fields = {name: self._masked(value) for name, value in entry.items()}
        if self._json:
            return orjson.dumps(fields).decode()
        start = f"{fields.pop('time').astimezone():%H:%M:%S} {fields.pop('level'):7}"
        message = fields.pop("message")
        traceback = fields.pop("exception", "")
        words = [start, message, *(f"{name}={value}" for name, value in fields.items())]
        return "\n".join(map(printable, [" ".join(words), *traceback.splitlines()]))

    def _masked(self, value: Any) -> Any:
        if isinstance(value, str):
            for secret in self._secrets:
                value = value.replace(secret, "***")
            return value.encode(errors="backslashreplace").decode()
        return value


_formatter = Formatter(False, [])
_log = logging.getLogger("stackppr")
_process_fields: Entry = {}
_unwritten_requests: list[Entry] = []


def _entry(level: int, message: str) -> Entry:
    name = _LEVEL_NAMES.get(level, str(level))
    entry: Entry = {"time": datetime.now(UTC), "level": name, "message": message}
    if identifier := request_id.get():
        entry["request_id"] = identifier
    entry.update(_process_fields)
    return entry


def _write(text: str) -> None:
    with suppress(OSError):  # a full disk or a closed pipe must not fail a request
        sys.stderr.write(text)


def event(level: int, message: str, fields: dict[str, Any]) -> None:
    """Log a message with fields. Those whose value is None are left out."""
    if _log.isEnabledFor(level):
        given = {name: value for name, value in fields.items() if value is not None}
        _write(_formatter.line(_entry(level, message) | given) + "\n")


def request(
    level: int, method: str, path: str, status: int, seconds: float, error: str | None
) -> None:
    """Log a finished request. Call this from the event loop.

    The line is written a moment later, together with others. Each write gives up the interpreter
    lock, and the event loop must then wait to get it back from the thread that runs queries.
    """
    if not _log.isEnabledFor(level):
        return
    entry = _entry(level, "request")
    entry.update(method=method, path=path[:200], status=status, ms=int(seconds * 1e5) / 100)
    if error:
        entry["error"] = error
    if not _unwritten_requests:
        asyncio.get_running_loop().call_later(_FLUSH_DELAY, flush_requests)
    _unwritten_requests.append(entry)


def flush_requests() -> None:
    """Write the lines of the requests that have been logged."""
    lines = [_formatter.line(entry) + "\n" for entry in _unwritten_requests]
    _unwritten_requests.clear()
    # Workers may share a pipe, which keeps a write whole only up to PIPE_BUF bytes.
    batch = ""
    for line in lines:
        if len((batch + line).encode()) > select.PIPE_BUF:
            _write(batch)
            batch = ""
        batch += line
    _write(batch)


def bind(**fields: Any) -> None:
    """Add fields to every line of this process."""
    _process_fields.update(fields)


def configure(settings: Settings) -> None:
    """Set the level and the format of all logging in this process."""
    global _formatter
    json = settings.log_format == "json" or (
        settings.log_format == "auto" and not sys.stderr.isatty()
    )
    handler = logging.StreamHandler()
    _formatter = Formatter(json, settings.secrets)
    handler.setFormatter(_formatter)
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    # Libraries log only warnings and errors: numba's and zarr's debug lines would drown ours.
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    _log.setLevel(level)
    logging.captureWarnings(True)
