"""Judgements that need the model's own scale, which they take from its values near a point."""

from collections.abc import Iterator

import numpy as np

from jaxminlp._driver.checker import CheckedPoint, SolutionChecker
from jaxminlp._model.flat import Flat

_NEAR = 1e-2  # of a variable's range or size
_SAME_BASIN = 2e-2  # of the same; rough optima that are nearer would end at one point
_FAR = 1e30  # beyond any quantity in physical units
_SMALL_ROW = 1e-5  # a row that changes by less is lost in the default tolerance
_MATERIAL = 1e-3  # of that change; a smaller violation moves the answer by rounding only
_ROUNDING = 1e-14  # what may be left of a constant that is meant to be zero
_MOST_NAMED = 3
_FLOAT32_SIZE, _FLOAT32_STEP = 1e18, 1e-5  # its square still fits; a range of some 100 values


def objective_size(check: SolutionChecker, x: np.ndarray) -> float:
    """How large the objective is around a point; 1 if it is zero or undefined there."""
    if check.cache is None:
        step = np.where(check.flat.discrete, 1, _short_step(check.flat))
        sizes = (abs(point.fun) for point in _around(check, x, step))
    else:  # a black box is called only within the budget
        sizes = (abs(values[0]) for values in check.cache.known.values())
    return float(next((size for size in sizes if 0 < size < np.inf), 1.0))


def fits_float32(check: SolutionChecker) -> bool:
    """Whether float32 holds the objective and its square, and can move each variable."""
    flat, x = check.flat, check.flat.centre()
    ranges = flat.upper - flat.lower
    is_stuck = (ranges > 0) & (ranges < _FLOAT32_STEP * abs(x))
    return 1 / _FLOAT32_SIZE < objective_size(check, x) < _FLOAT32_SIZE and not is_stuck.any()


def is_same_basin(flat: Flat, a: np.ndarray, b: np.ndarray) -> bool:
    """A guess from the distance alone, for where evaluations are too dear for a test."""
    size = np.maximum(abs(a), np.maximum(1, _short_step(flat)))
    near = _SAME_BASIN * np.minimum(size, flat.upper - flat.lower)
    return bool(np.all(abs(a - b) <= np.where(flat.discrete, 0, near)))


def far_beyond(check: SolutionChecker, x: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Points far along rays through ``x``, and how far ``x`` has gone where no bound is."""
    is_open = np.isinf(np.where(x > 0, check.flat.upper, check.flat.lower))
    gone = float(abs(x[is_open]).max(initial=0))
    with np.errstate(all="ignore"):
        far = np.where(is_open, x * max(_FAR / (gone or 1), 1 / _NEAR), x)
    # The variables that lag far behind may have settled, or may follow the others on a curve.
    return [np.where(abs(x) > _NEAR * gone, far, x), far], gone


def small_rows_warning(check: SolutionChecker, best: CheckedPoint) -> str | None:
    """Name the rows that a feasible point breaks in earnest, yet within their tolerance.

    A row that holds exactly needs no warning, since the tolerance then bought nothing.
    """
    flat = check.flat
    with np.errstate(all="ignore"):
        limits = np.clip(best.rows, flat.row_lower, flat.row_upper)
        missed = abs(best.rows - limits)
        is_suspect = (missed > 0) & (missed < _SMALL_ROW)
        if not best.score.feasible or not is_suspect.any() or check.is_blocked:
            return None
        sizes = _row_sizes(check, best, limits, is_suspect)
        small = np.flatnonzero(is_suspect & (sizes < _SMALL_ROW) & (missed > _MATERIAL * sizes))
    if not small.size:
        return None
    worst, names = small[np.argmax(missed[small] / sizes[small])], flat.trace.rows.names
    size, others = max(sizes[worst], missed[worst]), [names[i] for i in small if i != worst]
    listed = ", ".join(others[:_MOST_NAMED] + ["..."] * (len(others) > _MOST_NAMED))
    return (
        f"The answer may be wrong: it misses constraint {names[worst]} by {missed[worst]:.2g}, "
        f"which passes as feasible although that row's values are only about {size:.0e}. Rescale "
        "the row so that they are near 1, or tighten its tolerance, as in "
        f"tolerance={{{names[worst]!r}: {1e-6 * size:.0e}}}."
    ) + f" The same goes for {listed}." * bool(others)


def _row_sizes(
    check: SolutionChecker, best: CheckedPoint, limits: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """How large the ``wanted`` rows are near a point, at least as far as `_SMALL_ROW`.

    A row is small if it hardly changes as the variables move through their ranges. Where the
    ranges are far too wide, it is still small if its terms at the point are, unless all of them
    are zero once the variables that are nearly zero are made so.
    """

    def change(points: Iterator[CheckedPoint], among: np.ndarray) -> np.ndarray:
        most = np.zeros(len(among))
        while (most[among] < _SMALL_ROW).any() and (point := next(points, None)):
            most = np.fmax(most, abs(point.rows - best.rows))
        return most

    if check.cache is not None:
        tried = (best._replace(rows=values[1:]) for values in check.cache.known.values())
        return np.where((sizes := change(tried, wanted)) > 0, sizes, np.inf)
    x, step = best.x, _short_step(check.flat)
    sizes = change(_around(check, x, step), wanted)
    # A row that has not moved holds only discrete variables.
    whole = change(_around(check, x, np.where(check.flat.discrete, 1, step)), wanted & (sizes == 0))
    sizes = np.where(sizes > 0, sizes, np.where(whole > 0, whole, np.inf))
    constant = abs(check(np.where(abs(x) < step, 0, x)).rows - limits)
    is_small = wanted & (constant > _ROUNDING) & (constant < _SMALL_ROW)
    step = np.where(check.flat.discrete, x != 0, _NEAR * abs(x))
    terms = change(_around(check, x, step), is_small) / _NEAR
    return np.where(is_small, np.minimum(sizes, constant + terms), sizes)


def _short_step(flat: Flat) -> np.ndarray:
    lower, upper = flat.finite_box(1.0)
    return np.where(flat.discrete, 0, _NEAR * (upper - lower))


def _around(check: SolutionChecker, x: np.ndarray, step: np.ndarray) -> Iterator[CheckedPoint]:
    """Four points about a step away, in uneven directions so that no terms cancel in all."""
    for turn in (1, 2):
        wave = np.sin(turn * np.arange(1.0, len(x) + 1) ** 2)
        move = step * (np.sign(wave) + wave) / 2
        yield from map(check, (x + move, x - move))
