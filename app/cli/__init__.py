"""The `stackppr` command: the table of commands, and how their failures reach the user."""

import io
import os
import sys
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from typing import Annotated

import typer

from indexer.errors import StackpprError

# Command `top-k-all` is the function `top_k_all` in the module `app.cli.top_k_all`.
COMMANDS: tuple[str, ...] = (
    "build",
    "serve",
    "query",
    "top-k-all",
    "export",
    "verify",
    "backup",
    "restore",
    "recover",
)


def release() -> str:
    try:
        return version("stackppr")
    except PackageNotFoundError:
        return "unreleased"


def printable(text: object) -> str:
    """Users' text, with the characters that a terminal would obey written as escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def _print_release(wanted: bool) -> None:
    if wanted:
        print(f"stackppr {release()}")
        raise typer.Exit


def _options(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_release, help="Print the version.")
    ] = False,
) -> None:
    """Personalized PageRank at any restart probability, from one stored index."""


def _application(arguments: list[str]) -> typer.Typer:
    cli = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    # Importing only the command that was asked for keeps its start quick.
    for command in [name for name in COMMANDS if [name] == arguments[:1]] or COMMANDS:
        name = command.replace("-", "_")
        cli.command(command)(getattr(import_module(f"{__name__}.{name}"), name))
    return cli


def main() -> None:
    """Exits with 1 when the work fails, 2 when the command line is wrong, 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # ids may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _application(sys.argv[1:])(prog_name="stackppr")
    except StackpprError as error:
        _fail(str(error))
    except OSError as error:
        where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        _fail(f"{where}{error.strerror or error}")
    except MemoryError:
        _fail("out of memory")


def _fail(message: str) -> None:
    sys.exit("error: " + "\n".join(map(printable, message.split("\n"))))
