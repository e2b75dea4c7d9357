"""Small problems and methods that compile fast, for tests of the driver and their subprocesses."""

from dataclasses import dataclass
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm
from jaxminlp._driver import solve as loop
from jaxminlp._methods import draws
from jaxminlp._methods.base import Method
from jaxminlp._methods.search import Progress, Search
from jaxminlp._methods.steps import Report
from jaxminlp._model.ranking import best_index, better, worst_score

WALKERS = 16


@dataclass(frozen=True)
class Walk(Method):
    """Random walks whose stride shrinks, and which finish after ``steps``."""

    steps: int = 300

    def _start(self, flat, key, starts):
        shares = draws.uniform(key, (WALKERS, flat.size), flat.dtype)
        x = flat.seeded(flat.lower[None] + shares * (flat.upper - flat.lower)[None], starts)
        return x, worst_score(flat.dtype, (WALKERS,)), jnp.zeros((), flat.dtype)

    def _advance(self, flat, state, key):
        x, scores, age = state
        stride = (age > 0) * 1e-5 ** (age / self.steps) * (flat.upper - flat.lower)
        noise = 2 * draws.uniform(key, x.shape, flat.dtype) - 1
        trial = jax.vmap(flat.project)(x + noise * stride[None])
        tried = jax.vmap(flat.score)(trial)
        won = better(tried, scores)
        x = jnp.where(won[:, None], trial, x)
        scores = jax.tree.map(lambda a, b: jnp.where(won, a, b), tried, scores)
        best = jax.tree.map(lambda a: a[best_index(scores)], (x, scores))
        return (x, scores, age + 1), Report(*best, WALKERS, age + 1 >= self.steps)

    def _optima(self, flat, state):
        return state[0]

    def _default_budget(self, flat):
        return 1e4


class Script(Walk):
    """A search that reports what it is told to, a chunk at a time; a function is called first."""

    def __init__(self, *chunks, optima=()):
        object.__setattr__(self, "parts", (chunks, optima))

    def _search(self, setting):
        return _Scripted(setting, *self.parts)


class _Scripted(Search):
    def __init__(self, setting, chunks, optima):
        self.setting, self.chunks, self.optima = setting, iter(chunks), optima

    def advance(self, allowance):
        chunk = next(self.chunks, Progress(0, stalled=True))
        return chunk(self.setting) if callable(chunk) else chunk

    def adopt(self, points):
        pass

    def unreported_optima(self):
        return self.optima

    def snapshot(self):
        return {"nothing": np.zeros(0)}

    def restore(self, arrays):
        raise ValueError("a script cannot be resumed")


def found(count, *point, **more):
    """A chunk that ends at ``count`` evaluations with one improvement, (n, x) of `wells`."""
    return Progress(count, [(np.array(point, float), count)], **more)


def wells(depth=0.1, upper=3, **options):
    """For each n, wells near x = -1 and x = 1. The optimum is OPTIMUM, at n = 2 and x < 0."""
    return jm.Problem(
        lambda v: (v["x"] ** 2 - 1) ** 2 + depth * v["x"] + (v["n"] - 2.6) ** 2,
        {"n": jm.Integer(0, upper), "x": jm.Real(-2, 3)},
        inequalities=lambda v: {"cap": v["n"] - 2},
        **options,
    )


WELLS = wells()
OPTIMUM = 0.36 - 0.100617376638


def cut_short(solve, count, **options):
    """A run that is interrupted after ``count`` evaluations and one further step."""

    def callback(result):
        is_over = loop.CHUNK_SECONDS == 0
        if result.evaluations > count:
            loop.CHUNK_SECONDS = 0
        return is_over

    with mock.patch.object(loop, "CHUNK_SECONDS", loop.CHUNK_SECONDS):
        result = solve(callback=callback, **options)
    assert result.stop == "interrupted"
    return result


def fingerprint(result):
    """All that the same seed and budget must repeat."""
    solutions = [(s.fun, *map(float, s.x.values())) for s in result.solutions]
    history = [part.tolist() for part in result.history[1:]]
    return repr(
        (result.fun, *map(float, result.x.values()), result.evaluations, history, solutions)
    )
