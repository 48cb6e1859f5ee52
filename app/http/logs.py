"""One line for each event on standard error: JSON for machines, or text for a terminal."""

import logging
import sys
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

import orjson

from stackppr_server.app.cli import printable
from stackppr_server.app.settings import Settings

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)


class Formatter(logging.Formatter):
    """Pass structured fields as `extra={"fields": {...}}`."""

    def __init__(self, json: bool, secrets: list[str]) -> None:
        super().__init__()
        self._json, self._secrets = json, sorted(secrets, key=len, reverse=True)

    def _clean(self, value: Any) -> Any:
        if isinstance(value, str):
            for secret in self._secrets:
                value = value.replace(secret, "***")
            return value.encode(errors="backslashreplace").decode()
        return value

    def format(self, record: logging.LogRecord) -> str:
        time, level = datetime.fromtimestamp(record.created, UTC), record.levelname.lower()
        fields = {
            "message": record.getMessage(),
            "request_id": request_id.get(),
            **getattr(record, "fields", {}),
            "exception": record.exc_info and self.formatException(record.exc_info),
        }
        fields = {name: self._clean(value) for name, value in fields.items() if value is not None}
        if self._json:
            return orjson.dumps({"time": time, "level": level, **fields}).decode()
        message, exception = fields.pop("message"), fields.pop("exception", "")
        words = [message, *(f"{name}={value}" for name, value in fields.items())]
        lines = [f"{time.astimezone():%H:%M:%S} {level:7} {' '.join(words)}"]
        return "\n".join(map(printable, lines + exception.splitlines()))


def configure(settings: Settings) -> None:
    json = settings.log_format == "json" or (
        settings.log_format == "auto" and not sys.stderr.isatty()
    )
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(json, settings.secrets))
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    # Libraries speak only of trouble: numba's and zarr's debug lines would drown ours.
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    for name in ("stackppr", "stackppr_server"):
        logging.getLogger(name).setLevel(level)
    logging.captureWarnings(True)
