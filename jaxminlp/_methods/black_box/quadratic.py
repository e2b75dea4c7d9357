"""The subproblem of a local step: many small quadratic programs that differ in their limits."""

from typing import NamedTuple

import numpy as np

from jaxminlp._model.arrays import Array

PENALTY = 1e4  # per unit of violation, where gradients and rows have unit length
_ITERATIONS = 40


class Steps(NamedTuple):
    step: Array  # (k, n)
    multipliers: Array  # (k, m)


def elastic_steps(
    hessian: Array,
    gradient: Array,
    jacobian: Array,
    sides: Array,
    lower: Array,
    upper: Array,
    accuracy: float = 1e-13,
) -> Steps:
    """Minimise ``g d + d H d / 2 + PENALTY * sum(max(0, sides + J d))`` over a finite box.

    The penalty keeps every program feasible (Fletcher's Sl1QP). A bound is a row with a greater
    penalty, so one primal-dual iteration, after Mehrotra (1992), treats both alike.

    Args:
        hessian: (n, n), positive definite.
        gradient: (n,).
        jacobian: (m, n).
        sides: (k, m), one program for each row.
        lower: (n,) bounds of the step.
        upper: (n,) likewise.
        accuracy: the mean complementarity at which to stop.
    """
    (count, m), n = sides.shape, len(gradient)
    matrix = np.vstack([jacobian, np.eye(n), -np.eye(n)])
    offset = np.hstack([sides, np.tile(np.concatenate([-upper, lower]), (count, 1))])
    penalty = np.append(np.full(m, PENALTY), np.full(2 * n, PENALTY * (m + 1) * 10))
    # Along the first axis: each row's slack and its violation, and then their multipliers.
    dual = np.stack([np.ones_like(offset), np.tile(penalty - 1, (count, 1))])
    primal = np.stack([np.maximum(-offset, 0) + 1, np.maximum(offset, 0) + 1 / dual[1]])
    step = np.zeros((count, n))
    for _ in range(_ITERATIONS):
        gap = (primal * dual).mean(axis=(0, 2))[:, None]
        if gap.max() < accuracy:
            break
        stationarity = gradient + step @ hessian + dual[0] @ matrix
        residual = offset + step @ matrix.T + primal[0] - primal[1]
        try:
            to_step, to_primal, to_dual, length = _predictor_corrector(
                hessian, matrix, primal, dual, stationarity, residual
            )
        except np.linalg.LinAlgError:  # rounding has the last word, so close to the solution
            break
        length = np.where(gap < accuracy, 0, 0.995 * length)
        if not np.isfinite(length * to_step).all():
            break
        step = step + length * to_step
        primal, dual = primal + length * to_primal, dual + length * to_dual
    return Steps(np.clip(step, lower, upper), dual[0, :, :m])


def _predictor_corrector(
    hessian: Array, matrix: Array, primal: Array, dual: Array, stationarity: Array, residual: Array
) -> tuple[Array, ...]:
    """The moves of the step, the primal and the dual, and how far they may be taken."""
    weight, products = 1 / ((primal / dual).sum(axis=0) + 1e-14), primal * dual
    system = hessian + (matrix.T * weight[:, None]) @ matrix  # condensed to the step

    def direction(wanted: Array) -> tuple[Array, ...]:
        shifted = residual + wanted[0] / dual[0] - wanted[1] / dual[1]
        right = -stationarity - (weight * shifted) @ matrix
        to_step = np.linalg.solve(system, right[..., None])[..., 0]
        change = weight * (shifted + to_step @ matrix.T)
        to_dual = np.array([change, -change])
        to_primal = (wanted - primal * to_dual) / dual
        shrink = np.maximum(-to_primal / primal, -to_dual / dual).max(axis=(0, 2))
        return to_step, to_primal, to_dual, 1 / np.maximum(shrink, 1)[:, None]

    _, to_primal, to_dual, length = direction(-products)
    reached = ((primal + length * to_primal) * (dual + length * to_dual)).mean(axis=(0, 2))
    gap = products.mean(axis=(0, 2))
    centre = ((reached / gap) ** 3 * gap)[:, None]
    return direction(centre - products - to_primal * to_dual)
