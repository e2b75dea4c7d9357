"""Pictures of a result. They need matplotlib, which the extra ``plots`` installs."""

from typing import Any

import jax
import numpy as np

from jaxminlp._driver.report import NamedValues, plain
from jaxminlp._driver.result import Optimum, Result
from jaxminlp._kernels.compile import Clock
from jaxminlp._methods.black_box.cache import EvaluationCache
from jaxminlp._model.black_box import calls_in
from jaxminlp._model.flat import Flat
from jaxminlp._model.precision import in_float64
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._options import require_count
from jaxminlp._pareto.front import Front
from jaxminlp._pareto.plot import draw

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import BoundaryNorm, ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error

__all__ = ["convergence", "landscape", "overview", "pareto", "slack", "solutions"]

_GOOD, _TIGHT, _BAD = "tab:blue", "tab:orange", "tab:red"
_MOST_BARS = 16
_MOST_COLUMNS = 16
_MOST_SOLUTIONS = 10
_BATCH = 240
_EDGES = ("tab:orange", "magenta", "cyan", "saddlebrown", "black")
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name with $ is no formula
_batch_values = jax.vmap(Flat.values, (None, 0))


@in_float64
def overview(problem: Problem, result: Result) -> Figure:
    """The convergence, the slack, the solutions and a slice, as four panels of one figure."""
    _require_result(result)
    figure, axes = plt.subplots(2, 2, figsize=(12, 8.5), layout="constrained")
    figure.suptitle(f"{result.status}: objective {result.fun:.10g}")
    convergence(result, ax=axes[0, 0])
    slack(result, ax=axes[0, 1])
    solutions(problem, result, ax=axes[1, 0])
    if calls_in(flatten(problem).trace):
        _blank(axes[1, 1], "A slice would call the black box;\nask for it with plots.landscape.")
    else:
        landscape(problem, result, ax=axes[1, 1])
    return figure


def convergence(result: Result, *, against: str = "evaluations", ax: Axes | None = None) -> Figure:
    """The best objective by ``"evaluations"`` or ``"seconds"``, and its bound.

    Until a point is feasible, it shows the violation.
    """
    _require_result(result)
    if against not in ("evaluations", "seconds"):
        raise ValueError(f'against is {against!r}. Use "evaluations" or "seconds".')
    ax, history = _axes(ax, "Convergence"), result.history
    end = result.evaluations if against == "evaluations" else result.search_seconds
    times = np.append(getattr(history, against), end)
    first = result._named().infeasible_entries
    if result.feasible:
        _staircase(ax, times[first:], history.fun[first:], _GOOD, "best feasible objective")
        _bound(ax, np.append(getattr(result.bound_history, against), end), result)
    if first and np.isfinite(history.violation[:first]).any():
        side = ax.twinx() if result.feasible else ax
        _staircase(side, times[: first + 1], history.violation[:first], _BAD, "least violation")
        violations = history.violation[:first]
        if violations.min() > 0 and violations[0] > 10 * violations[-1]:
            side.set_yscale("log")
    if against == "evaluations" and end > 100:
        ax.set_xscale("log")
    ax.set_xlabel(against)
    return _figure(ax)


def _require_result(result: Any) -> None:
    if not isinstance(result, Result):
        other = "Use plots.pareto." if isinstance(result, Front) else "Give the answer of jm.solve."
        raise TypeError(f"result is a {type(result).__name__}, not a Result. {other}")


def _bound(ax: Any, times: np.ndarray, result: Result) -> None:
    """The first bounds may be far out, so they do not set the scale."""
    if not len(bounds := result.bound_history.bound):
        return
    low, high = sorted([*ax.get_ylim(), np.median(bounds), bounds[-1]])[::3]
    label = f"bound (gap {result.gap:.2g})"
    ax.step(times, [*bounds, bounds[-1]], "--", where="post", color=_TIGHT, label=label)
    ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    ax.legend(frameon=False)


def _staircase(ax: Any, times: np.ndarray, values: np.ndarray, colour: str, label: str) -> None:
    marked = slice(0, len(values))
    ax.step(times, [*values, values[-1]], ".-", where="post", color=colour, markevery=marked)
    ax.set_ylabel(label, color=colour)


def pareto(front: Front, *, ax: Axes | None = None) -> Figure:
    """The answer of `jm.pareto`: a third objective as the colour, and four on parallel axes."""
    if not isinstance(front, Front):
        raise TypeError(f"front is a {type(front).__name__}. Give the answer of jm.pareto.")
    ax = _axes(ax, "Pareto front")
    if not len(front):
        return _blank(ax, "No feasible point was found.")
    draw(ax, front, _LITERAL)
    return _figure(ax)


def slack(result: Result, *, ax: Axes | None = None) -> Figure:
    """How far the tightest constraints are from their limits; negative where they are violated."""
    _require_result(result)
    named = result._named()
    shown, count = named.tightest_first()[:_MOST_BARS], len(named.row_names)
    part = f" (the tightest {len(shown)} of {count})" if count > len(shown) else ""
    ax = _axes(ax, f"Constraint slack{part}")
    if not count:
        return _blank(ax, "The problem has no constraints.")
    active, violated = named.active[shown], named.violated[shown]
    lengths = np.where(active | ~np.isfinite(named.slack[shown]), 0, named.slack[shown])
    places = np.arange(len(shown))
    ax.axvline(0, color="black", linewidth=0.8)
    ax.barh(places, lengths, 0.6, color=np.where(violated, _BAD, _GOOD))
    ax.plot(lengths[active], places[active], "D", color=_TIGHT)
    sizes = abs(lengths[lengths != 0])
    if sizes.size and sizes.max() > 100 * sizes.min():
        linear = 10 ** np.floor(np.log10(max(sizes.min(), 1e-5 * sizes.max())))
        ax.set_xscale("symlog", linthresh=linear)
    ax.use_sticky_edges = False
    ax.set_yticks(places, [plain(named.row_names[i], 24) for i in shown], **_LITERAL)
    ax.set_ylim(len(shown) - 0.5, -0.5)
    ax.set_xlabel("distance to the limit")
    distances = [f"{distance:.3g}" for distance in named.slack[shown]]
    states = np.select([active, named.off[shown]], ["active", "off"], distances).tolist()
    ax.secondary_yaxis("right").set_yticks(places, states)
    return _figure(ax)


@in_float64
def solutions(problem: Problem, result: Result, *, ax: Axes | None = None) -> Figure:
    """The distinct solutions as a table, each value shaded by its place between the bounds."""
    _require_result(result)
    flat = flatten(problem)
    found = result.solutions[:_MOST_SOLUTIONS] or [Optimum(result.x, result.fun)]
    title = "Solutions" if result.solutions else "The closest point (infeasible)"
    points = np.array([_seen(flat, solution.x) for solution in found])
    natural = flat.layout.to_natural(points.T).T
    lower, upper = _window(flat, points)
    shares = (points - lower) / np.where(upper > lower, upper - lower, 1)
    shown = np.sort(np.lexsort((-shares[0], -np.ptp(shares, axis=0).round(6)))[:_MOST_COLUMNS])
    size = points.shape[1]
    ax = _axes(ax, title + f" ({len(shown)} of {size} variables)" * (size > len(shown)))
    ax.imshow(shares[:, shown].T, cmap="Blues", vmin=-0.1, vmax=1.7, aspect="auto")
    digits = 6 if len(found) <= 6 else 4
    for (column, row), value in np.ndenumerate(natural[:, shown]):
        ax.text(column, row, f"{value:.{digits}g}", ha="center", va="center", fontsize=8)
    names = flat.layout.names
    ax.set_yticks(range(len(shown)), [plain(names[i], 24) for i in shown], **_LITERAL)
    labels = [f"{solution.fun:.7g}" for solution in found]
    ax.set_xticks(range(len(found)), labels, rotation=45 * (len(found) > 4))
    ax.set_xlabel("objective")
    return _figure(ax)


@in_float64
def landscape(
    problem: Problem,
    result: Result,
    x: str | None = None,
    y: str | None = None,
    *,
    resolution: int | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The objective and the feasible region over two variables, the others held at the result.

    Args:
        problem: the model, which is evaluated on a grid.
        result: gives the point that the slice passes through.
        x: a variable's name, such as ``"radius"`` or ``"flow[2]"``; by default a telling one.
        y: a second name. A problem of one variable is drawn as a curve.
        resolution: the most grid points along an axis; by default 120, or 15 for a black box.
        ax: where to draw; by default a new figure.
    """
    _require_result(result)
    flat = flatten(problem)
    centre = _seen(flat, result.x)
    if not (columns := _columns(flat, centre, [x, y])):
        return _blank(_axes(ax, "Slice through the result"), "A permutation has no slices.")
    if resolution is None:
        resolution = 15 if calls_in(flat.trace) else 120
    require_count("resolution", resolution, least=2)
    lower, upper = _window(flat, centre[None])
    grids = [_grid(lower[i], upper[i], centre[i], flat.discrete[i], resolution) for i in columns]
    for k in np.flatnonzero(np.isin(columns, flat.layout.switches.columns)):
        grids[k] = np.union1d(grids[k], np.clip(0, lower, upper)[columns[k]])
    points = np.tile(centre, (*(len(grid) for grid in grids), 1))
    points[..., columns] = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1)
    natural = flat.layout.to_natural(points.T).T
    fun, rows = _values(flat, points)
    ax = _axes(ax, "Slice through the result")
    draw = _curve if len(columns) == 1 else _map
    draw(ax, natural[..., columns], fun, _Region(flat, rows, result._named()))
    spot = [*flat.layout.to_natural(centre)[columns], result.fun][:2]
    ax.plot(*spot, "*", color=_BAD, markeredgecolor="white", markersize=16, clip_on=False, zorder=5)
    if (legend := ax.get_legend()) is not None:
        legend.set_loc("upper left" if spot[0] > np.mean(ax.get_xlim()) else "upper right")
    for axis, column in zip((ax.xaxis, ax.yaxis), columns, strict=False):
        axis.set_label_text(plain(flat.layout.names[column], 40), **_LITERAL)
    return _figure(ax)


class _Region:
    """Where a grid meets the inequalities, and the rows whose limits pass through it."""

    def __init__(self, flat: Flat, rows: np.ndarray, named: NamedValues) -> None:
        (lower, upper), at = flat.limits, named.rows[flat.trace.rows.owners]
        equal = lower == upper  # they hold on no area, so they are only lines
        is_upper = upper - at <= at - lower
        with np.errstate(all="ignore"):
            self.outside = np.any((flat.margins(rows) > flat.tolerance) & ~equal, axis=-1)
            residuals = rows - np.where(is_upper, upper, lower)
        ranks = np.argsort(named.tightest_first())[flat.trace.rows.owners]
        self.edges = [
            (
                plain(flat.trace.rows.names[i], 24) + " (equality)" * bool(equal[i]),
                residuals[..., i],
            )
            for i in np.lexsort((ranks, ~equal))
            if (residuals[..., i] < 0).any() and (residuals[..., i] > 0).any()
        ]


def _curve(ax: Axes, points: np.ndarray, fun: np.ndarray, region: _Region) -> None:
    ax.plot(points[:, 0], fun, ":", color="grey", label="infeasible" * bool(region.outside.any()))
    ax.plot(points[:, 0], np.where(region.outside, np.nan, fun), ".-", markersize=3, color=_GOOD)
    ax.set_ylabel("objective")
    if region.outside.any():
        ax.legend()


def _map(ax: Axes, points: np.ndarray, fun: np.ndarray, region: _Region) -> None:
    across, up = points[..., 0], points[..., 1]
    defined = np.isfinite(fun)
    # Quantiles keep the detail near the optimum, however steep the far corners are.
    levels = np.unique(np.quantile(fun[defined] if defined.any() else 0, np.linspace(0, 1, 25)))
    norm = BoundaryNorm(levels, 256) if len(levels) > 1 else None
    mesh = ax.pcolormesh(across, up, np.ma.masked_invalid(fun), norm=norm, rasterized=True)
    _figure(ax).colorbar(
        mesh, cax=ax.inset_axes((1.02, 0, 0.04, 1)), label="objective", format="%.5g"
    ).minorticks_off()
    veil = np.ma.masked_array(np.ones_like(fun), ~region.outside)
    ax.pcolormesh(across, up, veil, cmap=ListedColormap(["0.9"]), alpha=0.8, rasterized=True)
    keys = [(Patch(color="0.8"), "infeasible")] * bool(region.outside.any())
    edges = region.edges if min(fun.shape) > 1 else []
    for (name, residual), colour in zip(edges, _EDGES, strict=False):
        ax.contour(across, up, np.ma.masked_invalid(residual), [0], colors=colour, linewidths=1.2)
        keys.append((Patch(color=colour), name))
    if keys:
        # Labels are set afterwards, since a legend drops those that begin with an underscore.
        legend = ax.legend([key for key, _ in keys], ["-"] * len(keys), fontsize=8)
        for text, (_, name) in zip(legend.get_texts(), keys, strict=True):
            text.set(text=name, **_LITERAL)
    for axis, values in ((ax.xaxis, across), (ax.yaxis, up)):
        if np.all(values == np.round(values)):
            axis.set_major_locator(MaxNLocator("auto", integer=True))


def _columns(flat: Flat, centre: np.ndarray, chosen: list[str | None]) -> list[int]:
    names = flat.layout.names
    for name in chosen:
        if name is not None and name not in names:
            raise ValueError(f"{name!r} is not a variable. Use a name such as {names[:8]}.")
        if name is not None and flat.layout.permutations.mask[names.index(name)]:
            raise ValueError(
                f"{name!r} is an entry of a Permutation, so it cannot vary alone. Name a variable "
                "of another kind."
            )
    given = [names.index(name) for name in chosen if name is not None]
    if len(set(given)) < len(given):
        raise ValueError(f"x and y are both {chosen[0]!r}. Name two different variables.")
    spare = (int(i) for i in _most_telling(flat, centre) if i not in given)
    columns = [next(spare, None) if name is None else names.index(name) for name in chosen]
    return [column for column in columns if column is not None]


def _most_telling(flat: Flat, centre: np.ndarray) -> np.ndarray:
    """Columns that move the objective, have many values and stay feasible longest, best first."""
    choices = np.where(flat.discrete | (flat.upper == flat.lower), flat.upper - flat.lower, np.inf)
    columns = np.argsort(-choices[: len(centre)], kind="stable")
    columns = columns[~flat.layout.permutations.mask[columns]][:_BATCH]
    if calls_in(flat.trace) or not len(columns):
        return columns
    lines = np.tile(centre, (len(columns), 9, 1))
    ends = _window(flat, centre[None])
    lines[np.arange(len(columns)), :, columns] = np.linspace(*ends, 9, axis=1)[columns]
    fun, rows = _values(flat, np.where(flat.discrete[: len(centre)], np.rint(lines), lines))
    with np.errstate(all="ignore"):
        holding = np.all(flat.margins(rows) <= flat.tolerance, axis=-1).sum(axis=1)
    is_level = np.all(fun == fun[:, :1], axis=1)
    return columns[np.lexsort((-holding, -choices[columns], is_level))]


def _seen(flat: Flat, x: Any) -> np.ndarray:
    """A result's point in index coordinates, with one column for a semi-continuous value."""
    layout = flat.layout
    point = layout.to_index(layout.flatten(x, "result.x"))
    return layout.switches.values(point, slice(layout.switches.first))


def _window(flat: Flat, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with those that are too far away to draw moved near the (k, n) points."""
    reach = np.ceil(2 * np.maximum(1, abs(points).max(axis=0)))
    low, high = points.min(axis=0), points.max(axis=0)
    lower, upper = flat.layout.switches.hull(flat.lower, flat.upper)
    return (
        np.where(low - lower > 1e4 * reach, low - reach, lower),
        np.where(upper - high > 1e4 * reach, high + reach, upper),
    )


def _grid(lower: float, upper: float, through: float, discrete: bool, count: int) -> np.ndarray:
    grid = np.linspace(lower, upper, count)
    grid[np.argmin(abs(grid - through))] = through
    return np.unique(np.round(grid) if discrete else grid)


def _values(flat: Flat, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The objective in the user's sense, and the rows, over a grid of points as `_seen` gives them.

    They are NaN between zero and the range of a semi-continuous variable.
    """
    switches = flat.layout.switches
    points = np.apply_along_axis(switches.split, 1, grid.reshape(-1, switches.first))
    is_in_gap = np.any(points[:, switches.first :] % 1 != 0, axis=1)
    points[is_in_gap] = flat.project(points[is_in_gap])
    if calls_in(flat.trace):
        cache = EvaluationCache(flat, Clock())
        for first in range(0, len(points), cache.batch_size):
            cache.evaluate(points[first : first + cache.batch_size], np.inf)
        table = np.array([np.append(*cache.values_at(x)[:2]) for x in points])
    else:
        batches = np.resize(points, (-(-len(points) // _BATCH), _BATCH, flat.size))
        batched = flat.trace.jitted(_batch_values)
        table = np.vstack([np.column_stack(batched(flat, batch)) for batch in batches])
    table = np.where(is_in_gap[:, None], np.nan, table[: len(points)])
    values = table.reshape(*grid.shape[:-1], -1)
    return flat.trace.sign * values[..., 0], values[..., 1:]


def _axes(ax: Axes | None, title: str) -> Axes:
    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    ax.set_title(title)
    return ax


def _figure(ax: Any) -> Figure:
    return ax.figure.figure


def _blank(ax: Axes, text: str) -> Figure:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return _figure(ax)
