"""Line plots in panels that share their axes."""

from pathlib import Path

Curves = dict[str, list[tuple[float, float]]]
_MARKERS = "osD^v<>PX*"


def lines(
    path: Path, panels: dict[str, Curves], x: str, y: str, log_x: bool = True, log_y: bool = True
) -> None:
    import matplotlib.figure

    rows = (len(panels) + 1) // 2
    picture = matplotlib.figure.Figure(figsize=(10, 3.8 * rows), layout="constrained")
    grid = picture.subplots(rows, min(len(panels), 2), sharey=True, squeeze=False)
    names = list(dict.fromkeys(name for curves in panels.values() for name in curves))
    handles = {}
    for axes, (title, curves) in zip(grid.flat, panels.items(), strict=True):
        for name, points in curves.items():
            place = names.index(name)
            marker = _MARKERS[(place + place // 10) % 10]
            style = f"C{place % 10}{marker}{('-', '--', ':')[place // 10 % 3]}"
            (handles[name],) = axes.plot(*zip(*points, strict=True), style, markersize=4)
        axes.set(title=title, xlabel=x, ylabel=y)
        axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
        if not log_x:
            axes.locator_params("x", nbins=5)
        axes.grid(alpha=0.25)
    picture.legend(handles.values(), handles.keys(), loc="outside right center", frameon=False)
    path.parent.mkdir(exist_ok=True)
    picture.savefig(path, dpi=90)
