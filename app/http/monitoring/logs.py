"""Writes a line for each event to standard error: JSON for machines, or text for a terminal."""

import logging
import sys
from contextlib import suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

import orjson

from app.cli import printable
from app.settings import Settings

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)


class Formatter(logging.Formatter):
    """Formats log lines as JSON or text, with the secrets masked."""

    def __init__(self, json: bool, secrets: list[str]) -> None:
        super().__init__()
        self._json, self._secrets = json, sorted(secrets, key=len, reverse=True)
        self.always: dict[str, Any] = {}  # fields of every line

    def _clean(self, value: Any) -> Any:
        if isinstance(value, str):
            for secret in self._secrets:
                value = value.replace(secret, "***")
            return value.encode(errors="backslashreplace").decode()
        return value

    def format(self, record: logging.LogRecord) -> str:
        """Format a record of the `logging` module."""
        exception = record.exc_info and self.formatException(record.exc_info)
        return self.line(record.levelno, record.getMessage(), {"exception": exception})

    def line(self, severity: int, message: str, fields: dict[str, Any]) -> str:
        """Format one event. Fields whose value is None are left out."""
        time, level = datetime.now(UTC), logging.getLevelName(severity).lower()
        fields = {"message": message, "request_id": request_id.get(), **self.always, **fields}
        fields = {name: value for name, value in fields.items() if value is not None}
        if self._json and not self._secrets:
            with suppress(TypeError):  # text that is not valid Unicode
                return orjson.dumps({"time": time, "level": level, **fields}).decode()
        fields = {name: self._clean(value) for name, value in fields.items()}
        if self._json:
            return orjson.dumps({"time": time, "level": level, **fields}).decode()
        message, exception = fields.pop("message"), fields.pop("exception", "")
        words = [message, *(f"{name}={value}" for name, value in fields.items())]
        lines = [f"{time.astimezone():%H:%M:%S} {level:7} {' '.join(words)}"]
        return "\n".join(map(printable, lines + exception.splitlines()))


_formatter = Formatter(False, [])
_log = logging.getLogger("stackppr")


def event(level: int, message: str, fields: dict[str, Any]) -> None:
    """Log a message with fields.

    This bypasses `logging`, whose records would cost a quick query a tenth of its time.
    """
    if _log.isEnabledFor(level):
        try:
            sys.stderr.write(f"{_formatter.line(level, message, fields)}\n")
        except OSError:
            return  # a full disk or a closed pipe must not fail the request


def bind(**fields: Any) -> None:
    """Add fields to every line of this process."""
    _formatter.always |= fields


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
