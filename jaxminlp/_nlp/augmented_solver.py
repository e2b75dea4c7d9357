"""The method of multipliers within a box, for one lane, one evaluation at a time.

This is unit A of Nema et al. (2009), Table 3, and also the solver of each node of unit B.
Points and bounds are in natural coordinates.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, select
from jaxminlp._model.differentiation import reversible_values
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, score_of
from jaxminlp._nlp import augmented, quasi_newton
from jaxminlp._nlp.augmented import PenaltyRule, Weights

_PENALTY_FLOOR = 0.1  # as a multiple of the first penalty
_STALLED = 10.0  # penalty terms this many typical changes of the objective should have moved x
_PROGRESS = 0.9  # a minimisation that keeps more of the primal residual than this has made none
_OFFSETS = (0.02, 0.03, 0.618)  # least, spread and golden step: no two variables move alike
_NO_EFFECT = 1e-6  # of a row's largest slope: the moving variables then cannot set its scale
_NOISE = 16  # rounding errors in a row
_EARLY_STOP = 0.1  # of the gradient that the next update will add; solving closer is undone
_INEXACT = 1e-2  # of a typical slope: as close as an inexact minimisation gets before an update


class Rules(NamedTuple):
    """The static options of the solver."""

    formula: str
    penalty: float  # the first one, in the units of `Scales`
    growth: float
    shrink: float
    epsilon: float  # of eqs. 6 and 7
    inexact: bool
    iterations: int  # trials for one minimisation


class Scales(NamedTuple):
    """Typical changes. They set first penalties and tolerances; the model is never rescaled."""

    x: Array  # (n,)
    fun: Array
    rows: Array  # (m,)

    def penalties(self, rules: Rules) -> Array:
        return rules.penalty * self.fun / self.rows / self.rows


class Task(NamedTuple):
    """One subproblem."""

    x: Array  # (n,) the start
    lower: Array  # (n,)
    upper: Array  # (n,)
    weights: Weights
    updates: Array  # of the weights, at most
    gives_up: Array  # once the rows seem out of reach
    cutoff: Array  # give up once a minimum of the augmented Lagrangian is above this


class Solver(NamedTuple):
    task: Task  # with the present weights, and the updates left
    descent: quasi_newton.Descent
    fun: Array  # at descent.x
    rows: Array  # (m,) at descent.x
    last_minimum: Array
    last_residual: Array  # the largest there, in units of `Scales`
    trials: Array  # in this minimisation
    done: Array


def unit_scales(flat: Flat) -> Scales:
    """No scaling, as in the paper."""
    return Scales(*(jnp.ones(shape, flat.dtype) for shape in (flat.size, (), flat.row_count)))


def scales_near(flat: Flat, x: Array, moving: Array) -> Scales:
    """Scales from the model's slopes, for a subproblem in the (n,) ``moving`` variables.

    Slopes are read a little way from ``x``, where a minimum or a symmetry does not hide them.
    """
    lower, upper = flat.natural_bounds
    change = quasi_newton.typical_change(x, lower, upper)
    nearest, spread, step = _OFFSETS
    uneven = (nearest + spread * (np.arange(flat.size) * step % 1)).astype(flat.dtype)
    nudge = jnp.where(flat.layout.relaxable & (lower < upper), uneven * change, 0)
    near = jnp.where(x + nudge < upper, x + nudge, x - nudge)
    jacobian = jax.jacfwd(lambda x: (jnp.append(*reversible_values(flat, x)),) * 2, has_aux=True)
    slopes, values = jacobian(near)
    slopes = jnp.where(jnp.isfinite(slopes), jnp.abs(slopes) * change[None], 0)
    own = jnp.max(jnp.where(moving[None], slopes, 0), axis=1)
    overall = jnp.max(slopes, axis=1)
    size = jnp.where(jnp.isfinite(values), jnp.maximum(jnp.abs(values), 1), 1)
    sizes = jnp.where(own > _NO_EFFECT * overall, own, jnp.where(overall > 0, overall, size))
    least = jnp.finfo(flat.dtype).tiny ** 0.5  # a penalty divides by the square of a row's scale
    return Scales(change, jnp.maximum(sizes[0], least), jnp.maximum(sizes[1:], least**0.5))


def start(task: Task, scales: Scales) -> Solver:
    descent = quasi_newton.start(jnp.clip(task.x, task.lower, task.upper), scales.x, scales.fun)
    rows, inf = jnp.zeros_like(scales.rows), descent.value
    return Solver(task, descent, inf, rows, inf, inf, jnp.int32(0), jnp.asarray(False))


def advance(flat: Flat, rules: Rules, scales: Scales, solver: Solver) -> tuple[Solver, Score]:
    """Spend one evaluation, and score the solver's point as a candidate for the answer."""
    task = solver.task
    target, goal = _target(flat, rules, scales)
    evaluate = jax.value_and_grad(augmented.value, argnums=1, has_aux=True)
    (value, values), gradient = evaluate(target, solver.descent.trial, task.weights)
    gradient = jnp.where(task.lower < task.upper, gradient, 0)
    descent, accepted = quasi_newton.observe(solver.descent, value, gradient, rules.formula)
    undefined = descent.value == jnp.inf
    fun, rows = select(accepted | undefined, values, (solver.fun, solver.rows))
    descent = quasi_newton.propose(descent, task.lower, task.upper)
    solver = solver._replace(descent=descent, fun=fun, rows=rows, trials=solver.trials + 1)

    score = flat.judge(fun, rows)
    beta = jnp.abs(augmented.residuals(target, rows, task.weights))
    settled = score.feasible & jnp.all(beta <= goal)
    stationary = _is_stationary(rules, scales, solver, beta, settled)
    minimised = stationary | (solver.trials >= rules.iterations)
    change = jnp.abs(descent.value - solver.last_minimum)
    level = change <= rules.epsilon * jnp.maximum(jnp.abs(descent.value), scales.fun)  # eq. 6
    residual = jnp.max(beta / scales.rows, initial=0)
    stalled = residual > _PROGRESS * solver.last_residual
    stalled &= descent.value - fun > _STALLED * scales.fun
    hopeless = (task.updates <= 0) | (descent.value >= task.cutoff) | (stalled & task.gives_up)
    done = undefined | (minimised & (hopeless | (stationary & settled & level)))

    updated = _updated(target, rules, scales, solver, goal)._replace(last_residual=residual)
    solver = select(minimised & ~done, updated, solver)._replace(done=done)
    # A passing point that uses up the tolerance would outrank the stationary one beside it.
    passing = ~done & score.feasible & (score.excess > 0)
    return solver, score_of(jnp.where(passing, jnp.inf, score.fun), score.excess)


def _target(flat: Flat, rules: Rules, scales: Scales) -> tuple[Flat, Array]:
    """The rows to aim at, and the (m,) residuals that are close enough.

    Where rounding is coarser than a row's tolerance, only a point inside is surely feasible.
    """
    rounding = _NOISE * jnp.finfo(flat.dtype).eps * scales.rows
    room = (flat.row_upper - flat.row_lower) / 2
    inset = jnp.clip(rounding - flat.tolerance, 0, room)
    target = dataclasses.replace(
        flat, row_lower=flat.row_lower + inset, row_upper=flat.row_upper - inset
    )
    return target, jnp.maximum(jnp.minimum(flat.tolerance, rules.epsilon * scales.rows), rounding)


def _is_stationary(
    rules: Rules, scales: Scales, solver: Solver, beta: Array, settled: Array
) -> Array:
    """The first line of eq. 7, or as much of it as the next update would not undo."""
    task, descent = solver.task, solver.descent
    update = jnp.max(2 * task.weights.penalties * beta * scales.rows, initial=0)
    enough, inexact = rules.epsilon * scales.fun, _INEXACT * jnp.maximum(scales.fun, update)
    early = jnp.minimum(_EARLY_STOP * update, inexact if rules.inexact else enough)
    slope = quasi_newton.stationarity(descent, task.lower, task.upper)
    flat_enough = slope <= jnp.where(settled, enough, early)
    return flat_enough | quasi_newton.is_stalled(descent) | quasi_newton.is_still(descent)


def _updated(target: Flat, rules: Rules, scales: Scales, solver: Solver, goal: Array) -> Solver:
    """The start of the next minimisation, after eqs. 4 and 5."""
    task, rows, first = solver.task, solver.rows, scales.penalties(rules)
    # Beyond the ceiling, rounding in a penalty term would swamp the objective's gradient.
    floor, ceiling = _PENALTY_FLOOR * first, jnp.finfo(target.dtype).eps ** -0.5 * first
    rule = PenaltyRule(rules.growth, rules.shrink, goal, floor, ceiling)
    weights = Weights(
        augmented.next_multipliers(target, rows, task.weights),
        augmented.next_penalties(target, rows, task.weights.penalties, rule),
    )
    return solver._replace(
        task=task._replace(weights=weights, updates=task.updates - 1),
        descent=quasi_newton.restart(solver.descent),
        last_minimum=solver.descent.value,
        trials=jnp.zeros_like(solver.trials),
    )
