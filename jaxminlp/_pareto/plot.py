"""A front on matplotlib's axes, for `jaxminlp.plots`."""

from typing import Any

import numpy as np

from jaxminlp._driver.report import plain
from jaxminlp._pareto.front import Front


def draw(ax: Any, front: Front, literal: dict[str, Any]) -> None:
    """Points are never joined, since a line would bridge the breaks of a front."""
    names, table = [plain(name, 32) for name in front.names], front.table
    if len(names) > 3:
        _parallel_axes(ax, table)
        ax.set_xticks(range(len(names)), names, **literal)
        return
    dots = ax.scatter(*table.T[:2], s=18, c=table[:, 2] if len(names) == 3 else None)
    ax.set_xlabel(names[0], **literal)
    ax.set_ylabel(names[1], **literal)
    if len(names) == 3:
        ax.figure.colorbar(dots, ax=ax).set_label(names[2], **literal)


def _parallel_axes(ax: Any, table: np.ndarray) -> None:
    """A line for each point, coloured by its first objective."""
    from matplotlib import colormaps  # optional, and `plots` says how to get it

    low, high = table.min(0), table.max(0)
    shares = (table - low) / np.where(high > low, high - low, 1)
    for line in shares:
        ax.plot(line, color=colormaps["viridis"](line[0]), linewidth=0.8, alpha=0.7)
    for place, ends in enumerate(zip(low, high, strict=True)):
        ax.vlines(place, 0, 1, color="black", linewidth=0.8)
        for height, value in zip((-0.04, 1.04), ends, strict=True):
            ax.text(place, height, f"{value:.5g}", ha="center", va="center", fontsize=8)
    ax.set(ylim=(-0.09, 1.09), yticks=[])
    ax.margins(x=0.1)
