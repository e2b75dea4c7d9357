"""Local search over the discrete variables, with the continuous ones following.

Each neighbour of a point is evaluated once. Their effects, added up, predict thousands of
combined and longer moves, and only the most promising of these are tried. Integers are modelled
from their neighbours as in Exler and Schittkowski (2007).
"""

from typing import NamedTuple

import numpy as np

from jaxminlp._methods.black_box import tuning
from jaxminlp._methods.black_box.polish import Model, Polished, polish, room
from jaxminlp._methods.black_box.space import Points, Space, Stage
from jaxminlp._methods.permutations.moves import mutated


class _Moves(NamedTuple):
    steps: np.ndarray  # (k, n)
    changes: np.ndarray  # (k, 1 + sides), measured or predicted


def descend(space: Space, start: Points) -> Stage[Points]:
    """Go downhill from a point until no move helps."""
    space.cover(start.x, space.real)
    here = yield from polish(space, start)
    tried = {_assignment(space, here.point.x)}
    while space.real.size < space.free.size and here.point.fun < np.inf:
        moved = yield from _better_neighbour(space, here, tried)
        if moved is None:
            break
        here = moved
    return here.point


def _better_neighbour(space: Space, here: Polished, tried: set[bytes]) -> Stage[Polished | None]:
    point = here.point
    space.cover(point.x, space.ordered)
    near = yield from space.evaluate(point.x + _single_steps(space, point.x))
    defined = np.isfinite(near.values).all(axis=1) & np.isfinite(point.values).all()
    singles = _Moves(near.x[defined] - point.x, near.values[defined] - point.values)
    ranked = _ranked(space, here, singles) if defined.any() else near.x[:0]
    candidates = [x for x in ranked if _assignment(space, x) not in tried]
    nearest = near.best()
    if here.model is None:
        batch = np.array([nearest.x, *candidates[: max(tuning.TRIES, space.free.size // 2)]])
        tried.update(_assignment(space, x) for x in batch)
        best = (yield from space.evaluate(batch)).best()
        return Polished(best, None) if best.beats(point, tuning.LEAST_DESCENT) else None
    for x in candidates[: tuning.TRIES]:
        tried.add(_assignment(space, x))
        found = yield from polish(space, (yield from space.evaluate_one(x)), here)
        if found.point.beats(point, tuning.LEAST_DESCENT) and not nearest.beats(found.point):
            return found
        if nearest.beats(point, tuning.LEAST_DESCENT):
            break
    if nearest.beats(point, tuning.LEAST_DESCENT):
        return (yield from polish(space, nearest, here))
    return None


def _assignment(space: Space, x: np.ndarray) -> bytes:
    return (x[space.flat.discrete] + 0.0).tobytes()


def _single_steps(space: Space, x: np.ndarray) -> np.ndarray:
    lower, upper = space.flat.lower, space.flat.upper
    moves = [(j, t) for j in space.ordered for t in (-1, 1) if lower[j] <= x[j] + t <= upper[j]]
    for j in space.categorical:
        others = np.setdiff1d(np.arange(lower[j], upper[j] + 1), x[j])
        moves += [(j, v - x[j]) for v in space.rng.permutation(others)[: tuning.MOST_CATEGORIES]]
    steps = np.zeros((len(moves), len(x)))
    for row, (column, step) in zip(steps, moves, strict=True):
        row[column] = step
    if count := tuning.MOVES_PER_ENTRY * space.entries.size:
        near = mutated(space.permutations, np.tile(x, (count, 1)), space.rng.random((3, count)))
        return np.vstack([steps, space.flat.project(near) - x])
    return steps


def _ranked(space: Space, here: Polished, singles: _Moves) -> np.ndarray:
    """(k, n) points to try, by their predicted rank."""
    point, model = here
    groups = [singles, _combined(space, singles), _roundings(space, here, singles)]
    steps, changes = (np.vstack(parts) for parts in zip(*groups, strict=True))
    _, first = np.unique(steps @ space.rng.random(len(point.x)), return_index=True)
    x, values = point.x + steps[first], point.values + changes[first]
    if model is not None:
        box = room(space, point.x, space.real, 1.0)
        # By duality this is a bound on what the continuous variables can make of each move.
        (multipliers,) = model.steps(point.values[None, 1:], box, tuning.ROUGH_ACCURACY).multipliers
        easiest = values[:, 1:] + np.minimum(*(model.slopes[1:] * end for end in box)).sum(axis=1)
        hope = values[:, 0] + values[:, 1:] @ multipliers
        is_combined = first >= len(singles.steps)
        by_hope = np.lexsort((hope, space.violation(easiest)))
        singly = by_hope[~is_combined[by_hope]]
        kept = np.union1d(by_hope[: tuning.SHORTLIST], singly[: tuning.SHORTLIST])
        x, values = x[kept], values[kept]
        following = model.steps(values[:, 1:], box, tuning.ROUGH_ACCURACY).step
        x[:, space.real] += following * space.width[space.real]
        values = values + model.change(following)
    return x[np.lexsort((values[:, 0], space.violation(values[:, 1:])))[: 4 * tuning.SHORTLIST]]


def _combined(space: Space, singles: _Moves) -> _Moves:
    """Moves of two to four variables at once, and the best single moves taken together."""
    count, rng = len(singles.steps), space.rng
    columns = abs(singles.steps).argmax(axis=1)
    draws = min(tuning.COMBINATIONS, count**3)
    picks = rng.integers(count, size=(draws, 4))
    sizes = rng.choice([2, 3, 4], draws, p=tuning.COMBINED_CHANCES)
    chosen = np.zeros((draws, count))
    for place in range(4):
        is_fresh = (columns[picks[:, :place]] != columns[picks[:, [place]]]).all(axis=1)
        used = is_fresh & (place < sizes)
        chosen[used, picks[used, place]] = 1
    by_gain = np.argsort(singles.changes[:, 0])
    leading = by_gain[np.sort(np.unique(columns[by_gain], return_index=True)[1])]
    together = np.zeros((len(leading), count))
    together[:, leading] = np.tri(len(leading))
    chosen = np.vstack([chosen, together])
    return _Moves(chosen @ singles.steps, chosen @ singles.changes)


def _roundings(space: Space, here: Polished, singles: _Moves) -> _Moves:
    """Roundings of the model's relaxed optimum, for a few sizes of trust region."""
    point, columns = here.point, space.ordered
    if columns.size == 0:
        return singles
    moves = singles.steps[:, columns].T
    sides = np.maximum(abs(moves).sum(axis=1, keepdims=True), 1)
    slopes, bends = moves @ singles.changes / sides, (sides == 2) * abs(moves) @ singles.changes / 2
    width, real = space.width[columns], here.model or Model(slopes.T[:, :0], np.zeros((0, 0)))
    least = 1e-6 * abs(slopes[:, 0]) * width + 1e-12 * (abs(singles.changes[:, 0]).max() or 1.0)
    curvature = np.maximum(2 * bends[:, 0] * width**2, least)
    hessian = np.diag(np.append(curvature, np.zeros(len(real.hessian))))
    hessian[columns.size :, columns.size :] = real.hessian
    relaxed = Model(np.hstack([slopes.T * width, real.slopes]), hessian)
    moving = np.append(columns, space.real)[: len(hessian)]
    found = []
    for radius in tuning.ROUNDING_RADII if width.max() >= tuning.WIDE_INTEGER else (1.0,):
        box = room(space, point.x, moving, radius)
        (step,), _ = relaxed.steps(point.values[None, 1:], box, tuning.ROUGH_ACCURACY)
        drawn = space.rng.random((tuning.ROUNDINGS - 1, columns.size))
        noise = np.vstack([np.full(columns.size, 0.5), drawn])
        found.append(np.floor(step[: columns.size] * width + noise))
    steps = np.zeros((tuning.ROUNDINGS * len(found), len(point.x)))
    steps[:, columns] = np.vstack(found)
    steps = space.flat.project(point.x + steps) - point.x
    return _Moves(steps, steps[:, columns] @ slopes + steps[:, columns] ** 2 @ bends)
