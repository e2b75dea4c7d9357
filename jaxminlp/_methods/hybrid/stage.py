"""What the hybrid's stages have in common: their inputs, their findings and their samples."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._model.arrays import Array, stored
from jaxminlp._model.ranking import Score, best_index
from jaxminlp._presolve.space import Space


class Known(NamedTuple):
    """What the stages tell each other. Points are padded, and in index coordinates."""

    best: Array  # (n,)
    score: Score
    seeds: Array  # (n, lanes) points worth starting from; NaN where nothing is known
    cutoff: Array  # when several optima are wanted, the objective to beat; else -inf


class Findings(NamedTuple):
    """The outcome of one step of a stage."""

    x: Array  # (n, lanes)
    scores: Score  # infinite for a lane with nothing to show
    is_optimum: Array  # (lanes,)
    evaluations: Array
    work: Array  # estimated microseconds on one core
    finished: Array  # the stage has searched everything that it can

    def best(self) -> tuple[Array, Score]:
        lane = best_index(self.scores)
        return self.x[:, lane], jax.tree.map(lambda part: part[lane], self.scores)


class Stage(Protocol):
    """Hashable static sizes, with pure functions over a ``model`` of arrays and tapes."""

    @property
    def lanes(self) -> int: ...

    def __hash__(self) -> int: ...

    def start(self, model: Any, known: Known) -> Any: ...

    def step(self, model: Any, state: Any, known: Known, key: Array) -> tuple[Any, Findings]: ...


def uniform(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return stored(draws.uniform(stored(key), shape, dtype))


def lane_draws(key: Array, count: int, like: Array) -> list[Array]:
    """``count`` uniform numbers for each lane of an (n, lanes) array."""
    return list(uniform(key, (count, like.shape[-1]), like.dtype))


def sample(space: Space, key: Array, lanes: int) -> Array:
    """(n, lanes) random points of the domain.

    A wide range may hide its optimum at any scale, so each lane draws how far it reaches from
    the origin. Half of the lanes take finite bounds at their word. Good points are often sparse,
    so in a quarter of the lanes many counts are zero.
    """
    dtype = space.lower.dtype
    unit = uniform(key, (len(space.lower) + 3, lanes), dtype)
    anchor = jnp.clip(0, space.lower, space.upper)
    span = (
        jnp.maximum(1, abs(anchor)) * stored(3 + (1 / unit[0] - 1) ** 3 + 30 * unit[0] ** 4)[None]
    )
    width = space.upper - space.lower
    is_literal = (width <= 1e3) | ((width < 1e15) & (unit[1] < 0.5)[None])
    low = jnp.where(is_literal, space.lower, jnp.maximum(space.lower, anchor - span))
    high = jnp.where(is_literal, space.upper, jnp.minimum(space.upper, anchor + span))
    half = jnp.where(space.discrete, 0.5, 0).astype(dtype)
    density = jnp.where(space.discrete & (space.lower == 0), jnp.minimum(4 * unit[2:3], 1) ** 2, 1)
    share = jnp.where(unit[3:] < density, unit[3:] / density, 0)
    return stored(space.project(low - half + share * (high - low + 2 * half)))


def scale_of(space: Space, x: Array) -> Array:
    """The length of a large move in each column."""
    width = space.upper - space.lower
    return jnp.where(width <= 1e3, width, jnp.minimum(width, 10 + 4 * abs(x)))
