"""The augmented Lagrangian of Nema et al. (2009) as pure parts, over any `Problem`.

Every figure is in the user's sense, and multipliers are signed as in a `Result`: the gradient of
``fun + multipliers · rows + bounds · x`` vanishes at a solution. ``multipliers`` is a
`jaxminlp.Multipliers`, or None for zeros; ``penalties`` is one number or a `Penalties`.

Like `Problem.evaluate`, the functions of one point compute in float64 unless they are under a JAX
transformation. `unroll`, like `run`, always follows the caller's precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, fetched, is_traced
from jaxminlp._model.flat import Flat
from jaxminlp._model.precision import in_float64
from jaxminlp._model.problem import Multipliers, Problem, flatten, multipliers_of
from jaxminlp._nlp import augmented
from jaxminlp._nlp.augmented import PenaltyRule, Weights
from jaxminlp._nlp.minimisers import QuasiNewton, minimise
from jaxminlp._options import require_count

__all__ = [
    "NemaUpdate",
    "Penalties",
    "QuasiNewton",
    "State",
    "Trace",
    "kkt_residual",
    "unroll",
    "update_multipliers",
    "update_penalties",
    "value",
]


class Penalties(NamedTuple):
    """A number for each row, in the structures of the constraints; one may stand for many."""

    inequalities: Any
    equalities: Any


class State(NamedTuple):
    """An outer iterate of `unroll`, in the user's structures. Every leaf of x is floating."""

    x: Any
    fun: Array
    inequalities: Any  # their values at x
    equalities: Any
    multipliers: Multipliers  # an update sees None for those of the bounds
    penalties: Penalties
    step: Array  # outer steps completed; 0 when an update is first called


class Trace(NamedTuple):
    """Each outer step of `unroll`, along the first axis of every leaf."""

    x: Any
    fun: Array
    violation: Array
    value: Array  # the augmented Lagrangian that the step minimised
    kkt_residual: Array  # with the updated multipliers
    multipliers: Multipliers
    penalties: Penalties


@in_float64
def value(problem: Problem, x: Any, multipliers: Multipliers | None, penalties: Any) -> Array:
    """The augmented Lagrangian (eqs. 2 and 3): to be minimised, or maximised if the problem is."""
    flat, point = _at(problem, x)
    weights = _weights(flat, multipliers, penalties)
    return flat.trace.sign * _call(augmented.value, flat, point, weights)[0]


@in_float64
def update_multipliers(
    problem: Problem, x: Any, multipliers: Multipliers | None, penalties: Any
) -> Multipliers:
    """The multipliers after eq. 4, with those of the bounds that ``x`` rests on."""
    flat, point = _at(problem, x)
    weights = _weights(flat, multipliers, penalties)
    return multipliers_of(flat, *_call(_estimates, flat, point, weights))


@in_float64
def update_penalties(
    problem: Problem,
    x: Any,
    penalties: Any,
    *,
    growth: Any = 6 / 5,
    shrink: Any = 4 / 5,
    tolerance: Any = 1e-4,
    floor: Any = 1e-6,
    ceiling: Any = 1e12,
) -> Penalties:
    """The penalties after eq. 5. The options are those of `NemaUpdate`, without schedules."""
    flat, point = _at(problem, x)
    rule = _rule(flat, NemaUpdate(growth, shrink, tolerance, floor, ceiling), None)
    rows = _call(Flat.natural_values, flat, point)[1]
    before = _positive(flat, penalties, "penalties")
    return _penalties(flat, _call(augmented.next_penalties, flat, rows, before, rule))


@in_float64
def kkt_residual(
    problem: Problem, x: Any, multipliers: Multipliers | None, *, relax: bool = False
) -> Array:
    """How far a point is from the optimality conditions (eq. 7), in the problem's own units.

    It is the largest of: a slope of the Lagrangian, a violation, a multiplier of the wrong sign,
    and the smaller of a slack and its multiplier. If ``multipliers.bounds`` is None, the bounds
    take whatever multipliers suit them. Discrete variables are held fixed, unless ``relax``.
    """
    flat, point = _at(problem, x)
    on_rows, on_bounds = _weights(flat, multipliers, None).multipliers, None
    if multipliers is not None and multipliers.bounds is not None:
        given = flat.layout.join(multipliers.bounds, "multipliers.bounds", 0.0)
        on_bounds = flat.trace.sign * given.astype(flat.dtype)
    return _call(augmented.optimality, flat, point, on_rows, on_bounds, _moving(flat, relax))[0]


class NemaUpdate(NamedTuple):
    """The paper's update, eqs. 4 and 5, as the ``update`` of `unroll`. It is a pytree.

    Each field is one number, a `Penalties` of numbers by row, or a vector with an entry for each
    outer step, whose last entry goes on if it is too short.

    Attributes:
        growth: the factor for the penalty of a violated row.
        shrink: the factor for the penalty of a row that holds.
        tolerance: the violation up to which a row holds.
        floor: the least penalty.
        ceiling: the largest penalty.
    """

    growth: Any = 6 / 5
    shrink: Any = 4 / 5
    tolerance: Any = 1e-4
    floor: Any = 1e-6
    ceiling: Any = 1e12

    def __call__(self, problem: Problem, state: State) -> tuple[Multipliers, Penalties]:
        flat = flatten(problem)
        rows = _rows(flat, state.inequalities, state.equalities, "state", 0.0)
        weights = _weights(flat, state.multipliers, state.penalties)
        on_rows = augmented.next_multipliers(flat, rows, weights)
        rule = _rule(flat, self, state.step)
        penalties = augmented.next_penalties(flat, rows, weights.penalties, rule)
        return multipliers_of(flat, on_rows), _penalties(flat, penalties)


def unroll(
    problem: Problem,
    x0: Any,
    *,
    inner: Any = None,
    update: Callable[[Problem, State], tuple[Multipliers, Any]] | None = None,
    outer_steps: int,
    inner_steps: int,
    multipliers: Multipliers | None = None,
    penalties: Any = None,
    relax: bool = False,
) -> tuple[State, Trace]:
    """A fixed number of steps of the method of multipliers, fit for ``jit``, ``vmap`` and ``grad``.

    Derivatives are those of the steps as they ran, in ``x0``, the first multipliers and penalties,
    whatever ``update`` uses, and the problem's params and bounds.

    Args:
        problem: the model.
        x0: the start, which is projected on the bounds.
        inner: `QuasiNewton` (the default) or any optax optimiser; it starts afresh each outer step.
        update: maps the problem and the `State` after a minimisation to the next multipliers and
            penalties; `NemaUpdate` by default.
        outer_steps: how many minimisations, each followed by an update.
        inner_steps: steps of ``inner`` in each.
        multipliers: the first ones; zero by default.
        penalties: the first ones; one by default.
        relax: let discrete variables move between their values, where they were declared to allow
            it. Otherwise they are held at the values nearest to ``x0``.

    Returns:
        The last state, and the trace of all outer steps.
    """
    inner = QuasiNewton() if inner is None else inner
    rule = NemaUpdate() if update is None else update
    _check_unroll(inner, rule, outer_steps, inner_steps)
    flat, point = _at(problem, x0, "x0")
    moving = _moving(flat, relax)

    def outer_step(carry: Any, step: Any) -> tuple[Any, Any]:
        x, weights = carry
        x = minimise(inner, inner_steps, moving, flat, x, weights)
        least, (fun, rows) = augmented.value(flat, x, weights)
        inequalities, equalities = flat.trace.rows.split(rows)
        state = State(
            flat.layout.unflatten(x, int_categories=False),
            flat.trace.sign * fun,
            inequalities,
            equalities,
            multipliers_of(flat, weights.multipliers),
            _penalties(flat, weights.penalties),
            step,
        )
        weights = _updated(rule, problem, flat, state)
        residual, on_bounds = augmented.optimality(flat, x, weights.multipliers, None, moving)
        state = state._replace(
            multipliers=multipliers_of(flat, weights.multipliers, on_bounds),
            penalties=_penalties(flat, weights.penalties),
            step=step + 1,
        )
        figures = flat.violation(rows), flat.trace.sign * least, residual
        row = Trace(state.x, state.fun, *figures, state.multipliers, state.penalties)
        return (x, weights), (state, row)

    first = _within(flat, point, moving), _weights(flat, multipliers, penalties)
    _, (states, trace) = jax.lax.scan(outer_step, first, np.arange(outer_steps))
    return jax.tree.map(lambda leaf: leaf[-1], states), trace


def _check_unroll(inner: Any, update: Any, outer_steps: Any, inner_steps: Any) -> None:
    require_count("outer_steps", outer_steps)
    require_count("inner_steps", inner_steps)
    is_optax = all(callable(getattr(inner, name, None)) for name in ("init", "update"))
    if not (is_optax or isinstance(inner, QuasiNewton)):
        raise TypeError(
            f"inner is {inner!r}, which is not a minimiser. Give lagrangian.QuasiNewton(), or an "
            "optax optimiser such as optax.lbfgs()."
        )
    if not callable(update) or isinstance(update, type):
        raise TypeError(
            f"update is {update!r}, but must be a function of (problem, state), such as "
            "lagrangian.NemaUpdate(growth=2.0)."
        )


def _updated(update: Any, problem: Problem, flat: Flat, state: State) -> Weights:
    found = update(problem, state)
    if not isinstance(found, tuple) or len(found) != 2:
        raise TypeError(
            f"update returns a {type(found).__name__}. Return the pair (multipliers, penalties)."
        )
    return _weights(flat, *found)


def _at(problem: Problem, x: Any, role: str = "x") -> tuple[Flat, Array]:
    flat = flatten(problem)
    point = flat.layout.flatten(x, role).astype(flat.dtype)
    flat.layout.permutations.require(point, role)
    return flat, point


def _moving(flat: Flat, relax: bool) -> np.ndarray:
    return flat.layout.relaxable if relax else ~flat.discrete


def _within(flat: Flat, x: Array, moving: np.ndarray) -> Array:
    """The natural point nearest to ``x`` that is in bounds, and in the domain where it is held."""
    held = flat.layout.to_natural(flat.project(flat.layout.to_index(x)))
    return jnp.where(moving, augmented.clipped(x, *flat.natural_bounds), held)


def _call(function: Callable[..., Any], flat: Flat, *args: Any) -> Any:
    """``function(flat, *args)``, compiled once for the problem; NumPy values unless traced."""
    return fetched(flat.trace.jitted(function)(flat, *args))


def _estimates(flat: Flat, x: Array, weights: Weights) -> tuple[Array, Array]:
    on_rows = augmented.next_multipliers(flat, flat.natural_values(x)[1], weights)
    return on_rows, augmented.optimality(flat, x, on_rows, None, ~flat.discrete)[1]


def _rule(flat: Flat, update: NemaUpdate, step: Array | None) -> PenaltyRule:
    """The fields of an update at one outer step, each as (m,) numbers."""

    def at_step(role: str, given: Any) -> Array:
        if step is not None and not isinstance(given, Penalties | dict) and np.ndim(given) == 1:
            if not is_traced(given):
                _positive(flat, np.min(given) if len(given) else np.nan, role)
            given = jnp.asarray(given)[jnp.minimum(step, len(given) - 1)]
        return _positive(flat, given, role)

    return PenaltyRule(*map(at_step, update._fields, update))


def _weights(flat: Flat, multipliers: Multipliers | None, penalties: Any) -> Weights:
    """Flat weights for the objective as minimised."""
    multipliers = Multipliers(None, None, None) if multipliers is None else multipliers
    if not isinstance(multipliers, Multipliers):
        raise TypeError(
            f"multipliers is a {type(multipliers).__name__}. Give None for zeros, or "
            "jm.Multipliers(inequalities, equalities, bounds), in which any part may be None."
        )
    on_rows = _rows(flat, multipliers.inequalities, multipliers.equalities, "multipliers", 0.0)
    return Weights(flat.trace.sign * on_rows, _positive(flat, penalties, "penalties"))


def _positive(flat: Flat, given: Any, role: str) -> Array:
    """(m,) numbers from one number or a `Penalties`; one where none is given."""
    if isinstance(given, dict | list | tuple) and not isinstance(given, Penalties):
        raise TypeError(
            f"{role} is a {type(given).__name__}. Give one number, or "
            "lagrangian.Penalties(inequalities, equalities) in the structures of the constraints."
        )
    inequalities, equalities = given if isinstance(given, Penalties) else (given, given)
    rows = _rows(flat, inequalities, equalities, role, 1.0)
    if not is_traced(rows) and not np.all(valid := rows > 0):
        row = int(np.argmin(valid))
        raise ValueError(
            f"{role} is {rows[row]:g} for constraint {flat.trace.rows.names[row]}. "
            "Give a positive number."
        )
    return rows


def _rows(flat: Flat, inequalities: Any, equalities: Any, role: str, default: float) -> Array:
    roles = f"{role}.inequalities", f"{role}.equalities"
    return flat.trace.rows.join((inequalities, equalities), roles, default).astype(flat.dtype)


def _penalties(flat: Flat, rows: Array) -> Penalties:
    return Penalties(*flat.trace.rows.split(rows))
