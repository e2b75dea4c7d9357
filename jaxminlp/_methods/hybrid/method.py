"""`Hybrid`: for now, shrinking random walks that exercise the driver."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxminlp._methods.base import Method
from jaxminlp._methods.record import Report
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import best_index, better, worst_score


@dataclass(frozen=True, kw_only=True)
class Hybrid(Method):
    convex: bool = False

    def _start(self, flat: Flat, key: Array, starts: Array) -> Any:
        x = flat.seeded(flat.sample(key, 512), starts)
        return x, worst_score(flat.dtype, (512,)), jnp.zeros((), flat.dtype)

    def _advance(self, flat: Flat, state: Any, key: Array) -> tuple[Any, Report]:
        x, scores, age = state
        lower, upper = flat.finite_box(10.0)
        noise = jax.random.normal(key, x.shape, flat.dtype) * (upper - lower)[None]
        trial = jax.vmap(flat.project)(x + noise * 0.99**age * (age > 0))
        tried = jax.vmap(flat.score)(trial)
        won = better(tried, scores)
        x = jnp.where(won[:, None], trial, x)
        scores = jax.tree.map(lambda a, b: jnp.where(won, a, b), tried, scores)
        best = jax.tree.map(lambda a: a[best_index(scores)], (x, scores))
        return (x, scores, age + 1), Report(*best, 512, age > 2000)

    def _optima(self, flat: Flat, state: Any) -> Array:
        return state[0]

    def _default_budget(self, flat: Flat) -> float:
        return 1e6
