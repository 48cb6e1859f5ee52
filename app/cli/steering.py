"""These options steer the walk in both `query` and `top-k-all`."""

from typing import Annotated

from typer import Option

from app.service.kinds.fields import Fields

EdgeType = Annotated[
    list[str] | None,
    Option(
        metavar="TYPE[=FACTOR]",
        help="Follow edges of this type, with their weights times FACTOR; may repeat. '*' stands"
        " for the other types.",
    ),
]
Direction = Annotated[
    str | None, Option(metavar="out|in|both", help="Follow the arrows, go against them, or both.")
]
WithinLabel = Annotated[
    list[str] | None, Option(metavar="LABEL", help="Visit only nodes with this label; may repeat.")
]
AvoidLabel = Annotated[
    list[str] | None, Option(metavar="LABEL", help="Never visit nodes with this label; may repeat.")
]


def fields(
    edge_type: EdgeType, direction: Direction, within_label: WithinLabel, avoid_label: AvoidLabel
) -> Fields:
    """Return the options as the fields of a query."""
    return {
        "edge_types": dict(map(_type_and_factor, edge_type)) if edge_type else None,
        "direction": direction,
        "within_labels": within_label or None,
        "avoid_labels": avoid_label,
    }


def _type_and_factor(option: str) -> tuple[str, float]:
    """Split `cites=3`. If no number follows the last "=", the whole text is the type."""
    name, equals, factor = option.rpartition("=")
    try:
        return (name, float(factor)) if equals else (option, 1.0)
    except ValueError:
        return option, 1.0
