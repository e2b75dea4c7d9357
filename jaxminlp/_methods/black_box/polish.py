"""The continuous variables alone: trust-region steps on a model from nearby values."""

from typing import NamedTuple

import numpy as np

from jaxminlp._methods.black_box import tuning
from jaxminlp._methods.black_box.quadratic import Steps, elastic_steps
from jaxminlp._methods.black_box.space import Points, Space, Stage


class Model(NamedTuple):
    """The objective and the limits near a point, in some of its variables."""

    slopes: np.ndarray  # (1 + sides, n)
    hessian: np.ndarray  # (n, n), of the Lagrangian

    def steps(
        self, sides: np.ndarray, box: tuple[np.ndarray, ...], accuracy: float = 1e-13
    ) -> Steps:
        """The best step for each row of (k, sides) values, with multipliers in their own units."""
        lower, upper = box
        lengths = np.linalg.norm(self.slopes, axis=1)
        unit = max(lengths[0], 1e-4 * np.trace(self.hessian), 1e-300)
        reach = abs(self.slopes[1:]) @ np.maximum(-lower, upper)
        used = (lengths[1:] > 0) & (sides.max(axis=0) + reach >= 0)
        scale = lengths[1:][used]
        # A violation that no step can mend pulls no harder for being larger.
        limited = np.clip(sides[:, used], -2 * reach[used], 2 * reach[used]) / scale
        gradient, jacobian = self.slopes[0] / unit, self.slopes[1:][used] / scale[:, None]
        found = elastic_steps(
            self.hessian / unit, gradient, jacobian, limited, lower, upper, accuracy
        )
        multipliers = np.zeros(sides.shape)
        multipliers[:, used] = found.multipliers * unit / scale
        return Steps(found.step, multipliers)

    def change(self, steps: np.ndarray) -> np.ndarray:
        """The (k, 1 + sides) predicted effect of (k, n) steps."""
        change = steps @ self.slopes.T
        change[:, 0] += np.sum(steps @ self.hessian * steps, axis=1) / 2
        return change


class Polished(NamedTuple):
    point: Points
    model: Model | None  # None if nothing is continuous, or the model is undefined nearby


def polish(space: Space, point: Points, rival: Polished | None = None) -> Stage[Polished]:
    """Sequential quadratic steps (Powell, 1978) on differences, with the discrete variables fixed.

    It gives up once it seems unable to beat a ``rival``, whose curvature it starts from.
    """
    if space.real.size == 0 or not point.fun < np.inf:
        return Polished(point, None)
    best, radius, length = point, tuning.FIRST_RADIUS, 1.0
    slopes = yield from _slopes(space, point, length)
    is_guess = rival is None or rival.model is None
    hessian = np.eye(space.real.size) * (np.linalg.norm(slopes[0]) or 1.0) / tuning.FIRST_RADIUS
    model = Model(slopes, hessian if rival is None or rival.model is None else rival.model.hessian)
    weights, idle = np.zeros(len(slopes) - 1), 0
    for iteration in range(tuning.SQP_ITERATIONS):
        move = yield from _move(space, point, model, radius, weights)
        if move is None:
            break
        gain, (new, step, multipliers, weights, radius) = point.fun - move.point.fun, move
        margin = tuning.LEAST_REPAIR if best.excess else tuning.PRECISION
        idle = 0 if new.beats(best, margin) else idle + 1
        best = new if new.beats(best) else best
        hopeless = rival is not None and iteration > 0 and _is_hopeless(move, gain, rival.point)
        if hopeless or idle >= (tuning.IDLE_INFEASIBLE if best.excess else tuning.IDLE_FEASIBLE):
            break
        slopes = yield from _slopes(space, new, abs(step).max())
        turn = np.append(1, multipliers) @ (slopes - model.slopes)
        model, point = Model(slopes, _updated(model.hessian, step, turn, is_guess)), new
        is_guess = False
    return Polished(best, model)


def room(space: Space, x: np.ndarray, columns: np.ndarray, radius: float) -> tuple[np.ndarray, ...]:
    """How far some variables may step down and up, within their bounds and a radius."""
    ends = (space.flat.lower, space.flat.upper)
    return tuple(
        np.clip((end - x)[columns] / space.width[columns], -radius, radius) for end in ends
    )


class _Move(NamedTuple):
    point: Points
    step: np.ndarray
    multipliers: np.ndarray
    weights: np.ndarray  # of violations in the merit function
    radius: float  # for the next move


def _move(
    space: Space, point: Points, model: Model, radius: float, weights: np.ndarray
) -> Stage[_Move | None]:
    """A step that lowers the merit, in a region that shrinks until one does."""
    for _ in range(tuning.SHRINKS):
        box = room(space, point.x, space.real, radius)
        (step,), (multipliers,) = model.steps(point.values[None, 1:], box)
        needed = tuning.WEIGHT_MARGIN * multipliers
        weights = np.maximum(needed, (weights + needed) / 2)
        merit = _merit(point.values, weights)
        promised = merit - _merit(point.values + model.change(step[None])[0], weights)
        if not promised > (0 if point.excess else tuning.PRECISION * abs(point.fun)):
            return None
        if not abs(step).max() > (1e-15 if point.excess else tuning.PRECISION):
            return None
        trial = yield from space.evaluate_one(_stepped(space, point.x, step))
        if merit - _merit(trial.values, weights) < promised / 2 and 0 < trial.excess < np.inf:
            # The second-order correction, without which curved limits allow only tiny steps.
            bent = trial.values[1:] - model.slopes[1:] @ step
            (other,), _ = model.steps(bent[None], box)
            corrected = yield from space.evaluate_one(_stepped(space, point.x, other))
            if _merit(corrected.values, weights) < _merit(trial.values, weights):
                trial, step = corrected, other
        ratio, length = (merit - _merit(trial.values, weights)) / promised, abs(step).max()
        if ratio > 1e-4:
            radius = max(radius, 3 * length) if ratio > 0.5 else max(radius / 2, length)
            return _Move(trial, step, multipliers, weights, radius)
        radius = length / 4
    return None


def _stepped(space: Space, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    x = x.copy()
    x[space.real] += step * space.width[space.real]
    return x


def _merit(values: np.ndarray, weights: np.ndarray) -> float:
    merit = values[0] + weights @ np.maximum(values[1:], 0)
    return merit if merit < np.inf else np.inf


def _is_hopeless(move: _Move, gain: float, rival: Points) -> bool:
    value = move.point.values[0] + move.multipliers @ np.maximum(move.point.values[1:], 0) / 2
    hope = min(value, move.point.fun) - tuning.HOPED_STEPS * abs(gain)
    return bool(not rival.excess and hope > rival.fun)


def _slopes(space: Space, point: Points, last_step: float) -> Stage[np.ndarray]:
    """Forward differences, over a distance that shrinks with the steps."""
    columns, width = space.real, space.width[space.real]
    x = point.x[columns]
    share, least, most = tuning.COARSE_DIFFERENCE if space.is_coarse else tuning.FINE_DIFFERENCE
    distance = np.clip(share * last_step, least, most) * width
    # Far from the origin, x and what is computed from it have fewer digits to spare.
    distance = np.maximum(distance, tuning.PRECISION * np.sqrt(abs(x) * width))
    distance = np.where(x + distance > space.flat.upper[columns], -distance, distance)
    probes = np.tile(point.x, (len(columns), 1))
    probes[np.arange(len(columns)), columns] += distance
    near = yield from space.evaluate(probes)
    slopes = (near.values - point.values).T * (width / (near.x[:, columns].diagonal() - x))
    return np.where(abs(slopes) < 1e100, slopes, 0)


def _updated(hessian: np.ndarray, s: np.ndarray, y: np.ndarray, is_guess: bool) -> np.ndarray:
    """Damped BFGS: procedure 18.2 of Nocedal and Wright, Numerical Optimization, 2nd ed."""
    if is_guess and s @ y > 0:
        hessian = np.eye(len(s)) * max(s @ y / (s @ s), 1e-3 * hessian[0, 0])
    pushed = hessian @ s
    curvature = s @ pushed
    if s @ y < 0.2 * curvature:
        y = pushed + 0.8 * curvature / (curvature - s @ y) * (y - pushed)
    new = hessian - np.outer(pushed, pushed) / curvature + np.outer(y, y) / (s @ y)
    return new if np.isfinite(new).all() else hessian
