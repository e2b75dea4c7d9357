"""Solve for the real variables of some points, with the discrete ones held."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.permutations import tuning
from jaxminlp._methods.population import ALLOWANCE, Best
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._nlp import augmented_solver as solvers
from jaxminlp._nlp.augmented import Weights

_RULES = solvers.Rules(formula="bfgs", inexact=True, **tuning.POLISH_RULES)  # type: ignore[arg-type]


def polished(flat: Flat, start: Array) -> tuple[Best, Array]:
    """The best point of a solve by the method of multipliers, and the evaluations that it took."""
    x, is_real = flat.layout.to_natural(start), ~flat.discrete
    lower, upper = (jnp.where(is_real, bound, x) for bound in (flat.lower, flat.upper))
    scales = solvers.scales_near(flat, x, is_real)
    weights = Weights(jnp.zeros_like(scales.rows), scales.penalties(_RULES))
    limits = np.int32(tuning.POLISH_UPDATES), np.True_, flat.dtype.type(np.inf)
    first = solvers.start(solvers.Task(x, lower, upper, weights, *limits), scales)

    def one_trial(carry: tuple[solvers.Solver, Best, Array]) -> tuple[solvers.Solver, Best, Array]:
        solver, best, trials = carry
        solver, score = solvers.advance(flat, _RULES, scales, solver)
        x = jnp.where(is_real, solver.descent.x, start)
        return solver, best.offered(Best(x, score)), trials + 1

    last, best, trials = jax.lax.while_loop(
        lambda carry: ~carry[0].done & (carry[2] < tuning.POLISH_TRIALS),
        one_trial,
        (first, Best.none(flat)._replace(x=start), np.int32(0)),
    )
    end = Best(jnp.where(is_real, last.descent.x, start), flat.judge(last.fun, last.rows))
    return best.offered(end, ALLOWANCE), trials
