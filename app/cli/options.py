"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

GraphName = Annotated[str, Argument(metavar="NAME", help="The graph.")]
Data = Annotated[Path, Option(metavar="DIR", envvar="STACKPPR_DATA", help="The data directory.")]
Redis = Annotated[
    str | None,
    Option(metavar="URL", envvar="STACKPPR_REDIS", help="Redis URL, if the update log is there."),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Do the work on this Dask scheduler's workers.")
]
Jobs = Annotated[
    int | None, Option(min=1, metavar="N", help="How many cores to use here. Default: all.")
]
