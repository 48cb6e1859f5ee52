"""Declares the arguments and options that several commands share."""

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

# How `query` and `top-k-all` compute scores.
Alpha = Annotated[float | None, Option(help="The restart probability. Default: 0.15.")]
Damping = Annotated[float | None, Option(help="1 − alpha, in place of --alpha.")]
RelativeStderr = Annotated[
    float | None,
    Option(help="Aim for standard errors of this share of each score. Default: 0.02."),
]
Epsilon = Annotated[float | None, Option(help="Guarantee this relative error.")]
Delta = Annotated[
    float | None, Option(help="--epsilon holds for scores above this. Default: 1/n, for n nodes.")
]
FailureProbability = Annotated[
    float | None, Option(help="--epsilon may fail with this probability. Default: 1/n.")
]
Tolerance = Annotated[float | None, Option(help="Prove that the errors add up to at most this.")]
Method = Annotated[str, Option(help="An algorithm by name.")]

# How `query` and `top-k-all` filter a ranking.
MinScore = Annotated[float, Option(min=0, help="Leave out lower scores.")]
ExcludeSeeds = Annotated[
    bool, Option("--exclude-seeds", help="Leave a ranking's own sources or target out of it.")
]
AmongLabel = Annotated[
    list[str] | None, Option(metavar="LABEL", help="Keep only nodes with this label; may repeat.")
]
RequireLabel = Annotated[
    list[str] | None,
    Option(metavar="LABEL", help="Keep only nodes with this label; repeat it to require several."),
]
ExcludeLabel = Annotated[
    list[str] | None, Option(metavar="LABEL", help="Leave out nodes with this label; may repeat.")
]
ExcludeNeighbors = Annotated[
    bool, Option("--exclude-neighbors", help="Leave out neighbours: what a user has already seen.")
]
ExcludeNeighborsOf = Annotated[
    list[str] | None, Option(metavar="NODE", help="Leave out this node's neighbours; may repeat.")
]
DegreePower = Annotated[
    float, Option(min=0, max=1, help="Divide each score by its node's in-weight to this power.")
]
IgnoreUnknown = Annotated[
    bool, Option("--ignore-unknown", help="Skip sources that the graph lacks, with a warning.")
]
