"""`stackppr serve` runs the server. Its options are made from the fields of `Settings`."""

import gc
import inspect
import os
import re
from typing import Annotated, Any

import typer
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from app.service.kinds.fields import validation_message
from app.settings import Limits, Settings
from indexer.errors import InvalidInput

# Kubernetes and Docker links set NAME_PORT to such a URL for each service, so for one named
# stackppr. None of their other variables (_SERVICE_HOST, _NAME, _ENV_*) is a setting.
_LINK = re.compile("(tcp|udp|sctp)://")


def serve(**options: Any) -> None:
    """Serve every graph in a data directory over HTTP."""
    if _LINK.match(options["port"]) and options["port"] == os.environ.get("STACKPPR_PORT"):
        del options["port"]
    try:
        settings = Settings(**options)
    except ValidationError as error:
        errors = [{**each, "loc": [*map(_flag, each["loc"][:1])]} for each in error.errors()]
        raise InvalidInput(validation_message(errors)) from None
    gc.disable()  # until the kernels are loaded: a start makes many objects, and little garbage
    from app.http.processes.server import run

    run(settings)


def _flag(name: object) -> str:
    return f"--{name}".replace("_", "-")


def _option(name: str, field: FieldInfo) -> inspect.Parameter:
    """Return the option for one setting. Its value stays text, for `Settings` to convert."""
    flag = field.annotation is bool
    option = typer.Option(
        _flag(name),
        envvar=f"STACKPPR_{name.upper()}",
        help=field.description,
        metavar=None if flag else name.rpartition("_")[2].upper(),
        rich_help_panel="Limits" if name in Limits.model_fields else None,
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if field.is_required() else field.default,
        annotation=Annotated[bool if flag else str, option],
    )


_OPTIONS = [_option(name, field) for name, field in Settings.model_fields.items()]
serve.__signature__ = inspect.Signature(_OPTIONS)  # type: ignore[attr-defined]
