"""The `stackppr` command: the table of commands, and how their failures reach the user."""

import io
import os
import sys
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from typing import Annotated

import typer

from indexer.errors import StackpprError

# Each command, and the module of this package that has a function of its name.
COMMANDS = {
    "build": "build",
    "serve": "serve",
    "query": "query",
    "top-k-all": "top_k_all",
    "evaluate": "evaluate",
    "export": "export",
    "verify": "maintenance",
    "backup": "maintenance",
    "restore": "maintenance",
    "recover": "maintenance",
}


def release() -> str:
    """Return the installed version of stackppr."""
    try:
        return version("stackppr")
    except PackageNotFoundError:
        return "unreleased"


def printable(text: object) -> str:
    """Return users' text, with the characters that a terminal would obey written as escapes."""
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
    is_one_command = bool(arguments) and arguments[0] in COMMANDS
    for command in arguments[:1] if is_one_command else COMMANDS:
        module = import_module(f"{__name__}.{COMMANDS[command]}")
        cli.command(command)(getattr(module, command.replace("-", "_")))
    return cli


def main() -> None:
    """Run a command. The exit code is 1 if it fails, 2 for wrong arguments and 130 on Ctrl-C."""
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
