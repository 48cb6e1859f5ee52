"""The options by which both `query` and `top-k-all` trim a ranking."""

from typing import Annotated

from typer import Option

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
