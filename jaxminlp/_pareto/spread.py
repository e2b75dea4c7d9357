"""Choose evenly spread points among many. Each takes (count, k) objectives in like units."""

import numpy as np

from jaxminlp._pareto import tuning


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As one matrix product."""
    left = np.column_stack([-2 * a, (a * a).sum(1), np.ones(len(a))])
    return left @ np.column_stack([b, np.ones(len(b)), (b * b).sum(1)]).T


def distance_to(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each point to the nearest of the others."""
    blocks = np.array_split(points, 1 + len(points) // tuning.BLOCK)
    squares = [squared_distances(block, others).min(1, initial=np.inf) for block in blocks]
    return abs(np.concatenate(squares)) ** 0.5


def farthest_first(
    points: np.ndarray, taken: np.ndarray, count: int, least: float = 0.0
) -> tuple[np.ndarray, float]:
    """Up to ``count`` indices, each of the point farthest from all before it (Gonzalez, 1985).

    Also the distance that the next would have. None is within ``least`` of another.
    """
    squares, chosen = distance_to(points, taken) ** 2, list[np.intp]()
    left = np.flatnonzero(squares > least**2)
    columns, squares = points[left].T.copy(), squares[left]
    while len(chosen) < count and squares.max(initial=0) > least**2:
        chosen.append(i := squares.argmax())
        squares = np.minimum(squares, ((columns - columns[:, i, None]) ** 2).sum(0))
    return left[chosen], float(squares.max(initial=0) ** 0.5)


def ends_of(points: np.ndarray) -> np.ndarray:
    """The indices of the best in each objective, and then of the worst. Corners break ties."""
    remoteness, ends = ((points - points.mean(0)) ** 2).sum(1), []  # type: ignore[var-annotated]
    for column in np.hstack([points, -points]).T:
        is_end = column <= column.min() + tuning.TIE
        if not is_end[ends].any():
            ends.append(np.where(is_end, remoteness, -1).argmax())
    return np.array(ends)


def shadow(points: np.ndarray) -> np.ndarray:
    """On the plane across the diagonal, over which any front is a graph of bounded slope."""
    return points - points.mean(1, keepdims=True)


def lowest_in_cells(points: np.ndarray, count: int) -> np.ndarray:
    """Indices of the lowest along the diagonal in each of at most ``count`` cells of a grid."""
    order = np.argsort(points.sum(1), kind="stable")
    places, cell = (points[:, 1:] - points[:, :1])[order], 1 / count
    while True:
        cells = np.floor(places / cell) @ (4.0 * count + 0.1) ** np.arange(places.shape[1])
        if len(firsts := np.unique(cells, return_index=True)[1]) <= count:
            return order[firsts]
        cell *= max(len(firsts) / count, tuning.COARSENING)


def thinned(
    points: np.ndarray, count: int, first: np.ndarray | None = None, least: float = 0.0
) -> tuple[np.ndarray, float]:
    """`farthest_first`, from the ``first`` indices on, or else from the ends."""
    first = (ends_of(points) if first is None else first)[:count]
    others = np.setdiff1d(np.arange(len(points)), first)
    more, radius = farthest_first(points[others], points[first], count - len(first), least)
    return np.append(first, others[more]), radius


def evenly(points: np.ndarray, count: int, same: float = 0.0) -> np.ndarray:
    """The indices of ``count`` non-dominated points, or of all. Those within ``same`` are one."""
    distinct, radius = thinned(points, count, least=same)
    if radius <= same:
        return distinct[farthest_first(points[distinct], points[:0], count, same)[0]]
    if count == 1:
        return points.max(1).argmin()[None]
    path = points[order := np.lexsort(points.T[::-1])]
    if abs(np.diff(path, axis=0)).sum() > tuning.CURVE_SLACK * np.ptp(path, axis=0).sum():
        return _repelled(points, distinct)
    return order[thinned(path, count, _along(path, count))[0]]


def _along(path: np.ndarray, count: int) -> np.ndarray:
    """At equal steps along each piece of a curve, with both its ends. A few may be missing."""
    gaps = np.linalg.norm(np.diff(path, axis=0), axis=1)
    # A gap wider than the step is a break, and takes one step however wide it is.
    widest = np.sort(gaps)[::-1]
    steps = np.cumsum(widest[::-1])[::-1][: count - 1] / np.arange(count - 1, 0, -1)
    step = steps[np.argmax(widest[: count - 1] <= steps)]
    places = np.append(0, np.cumsum(gaps))
    firsts = np.append(0, 1 + np.flatnonzero(gaps > step))
    lasts = np.append(firsts[1:], len(path)) - 1
    lengths, parts = places[lasts] - places[firsts], np.zeros(len(firsts), int)
    for _ in range(count - len(firsts)):
        parts[np.argmax(lengths / (parts + 0.5))] += 1
    pieces = zip(places[firsts], places[lasts], parts + 1, strict=True)
    targets = np.concatenate([np.linspace(*piece) for piece in pieces])
    targets[-1] = places[-1]
    return np.unique(np.interp(targets, places, np.arange(len(path))).round().astype(int))


def _repelled(points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Exchange each but the ends for the point that most lowers the Riesz energy."""
    radius = max(distance_to(points, points[chosen]).max(), tuning.TIE)
    columns, movable = points.T.copy() / radius, range(len(ends_of(points)), len(chosen))

    def energy(i: int) -> np.ndarray:
        squares = ((columns - columns[:, i, None]) ** 2).sum(0)
        return np.maximum(squares, tuning.CONTACT**2) ** (-tuning.REPULSION / 2)

    potential = sum(map(energy, chosen), np.zeros(len(points)))
    for _ in range(tuning.SWEEPS):
        before = chosen.copy()
        for place in movable:
            own = energy(chosen[place])
            free = potential - own
            free[np.delete(chosen, place)] = np.inf
            if (best := free.argmin()) != chosen[place]:
                chosen[place], potential = best, potential - own + energy(best)
        if np.array_equal(chosen, before):
            break
    return chosen
