"""evosax's algorithms and SciPy's differential evolution on the rugged problems.

All get the compiled model, a penalty that is known to suit it, and restarts when they stall.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import differential_evolution

from bench.throughput.landscapes import TARGET, Landscape, Limits, Trial
from bench.throughput.timing import clock

_PENALTY = 10.0  # five times the rows' multipliers: exact, and no stiffer than it need be
_TOLERANCE = 1e-6
_CHUNK = 2**13  # evaluations in one compiled call of evosax
_PATIENCE, _GAIN = 150, 1e-6  # steps without such a gain, after which a peer starts again


def _scores(landscape: Landscape, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The penalised objective of each point, and the least objective of those that are feasible."""
    fun, rows = landscape.values(jnp, jnp.where(landscape.integrality, jnp.round(x), x))
    least = jnp.min(jnp.where(jnp.all(rows <= _TOLERANCE, axis=-1), fun, np.inf))
    return fun + _PENALTY * jnp.maximum(rows, 0).sum(axis=-1), least


class _Watch:
    """The limits of one trial, and whether its present run has stalled."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._began = limits, clock()
        self._value, self._steps = np.inf, 0
        self.restart()

    def restart(self) -> None:
        self._record, self._gained_at = np.inf, self._steps

    def note(self, merits: np.ndarray, least: float, steps: int = 1) -> bool:
        """Whether the run must end, for good or to start again."""
        self._value, self._steps = min(self._value, float(least)), self._steps + steps
        if merits.min() < self._record - _GAIN:
            self._record, self._gained_at = merits.min(), self._steps
        has_stalled = self._steps - self._gained_at > _PATIENCE or not np.ptp(merits) > _GAIN
        return has_stalled or self.is_over

    @property
    def is_over(self) -> bool:
        return self._value <= TARGET or self._limits.are_passed(*self.trial[1:])

    @property
    def trial(self) -> Trial:
        return Trial(self._value, clock() - self._began, self._steps)


def _evosax(name: str, options: dict[str, Any], landscape: Landscape, size: int) -> Any:
    """It searches the box [-1, 1], and pays for leaving it."""
    from evosax import algorithms
    from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

    def scores(unit: jax.Array) -> tuple[jax.Array, jax.Array]:
        inside = jnp.clip(unit, -1, 1)
        merits, least = _scores(landscape, inside * landscape.upper)
        return merits + _PENALTY * jnp.sum((unit - inside) ** 2, axis=-1), least

    def start(key: jax.Array) -> Any:
        unit = jax.random.uniform(key, (size, landscape.size), minval=-1)
        if isinstance(search, PopulationBasedAlgorithm):
            return search.init(key, unit, scores(unit)[0], params)
        return search.init(key, unit[0] / 2, params)

    def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
        unit, state = search.ask(key, state, params)
        merits, least = scores(unit)
        return search.tell(jax.random.fold_in(key, 1), unit, merits, state, params)[0], (
            merits,
            least,
        )

    @jax.jit
    def chunk(state: Any, key: jax.Array) -> tuple[Any, jax.Array, jax.Array, jax.Array]:
        keys = jax.random.split(key, steps + 1)
        state, (merits, least) = jax.lax.scan(step, state, keys[1:])
        return state, keys[0], merits[-1], least.min()

    @jax.jit
    def first(key: jax.Array) -> Any:
        """With the types that a step gives the state, so that `chunk` compiles once."""
        state = start(key)
        like = jax.eval_shape(step, state, key)[0]
        return jax.tree.map(lambda a, b: jnp.asarray(a).astype(b.dtype), state, like)

    @jax.enable_x64(True)
    def trial(seed: int, limits: Limits) -> Trial:
        watch, key = _Watch(limits), jax.random.key(seed)
        while True:
            state, ends = first(key), False
            while not ends:
                state, key, merits, least = chunk(state, key)
                ends = watch.note(np.asarray(merits), least, steps)
            if watch.is_over:
                return watch.trial
            watch.restart()

    with jax.enable_x64(True):
        search = getattr(algorithms, name)(population_size=size, solution=jnp.zeros(landscape.size))
        if name == "SimpleGA":  # its defaults never refine a point
            search.std_schedule = lambda step: jnp.maximum(0.02 * 0.95**step, 1e-5)
            search.elite_ratio = 0.2
        params, steps = search.default_params.replace(**options), max(_CHUNK // size, 1)
    trial(0, Limits(0, 2 * steps))
    return trial


def _scipy(options: dict[str, Any], landscape: Landscape, size: int) -> Callable[..., Trial]:
    scores = jax.jit(functools.partial(_scores, landscape))

    @jax.enable_x64(True)
    def trial(seed: int, limits: Limits) -> Trial:
        watch, random, ends = _Watch(limits), np.random.default_rng(seed), [False]

        def merits(x: np.ndarray) -> np.ndarray:
            values, least = map(np.asarray, scores(x.T))
            ends[0] |= watch.note(values, least)
            return values

        while True:
            differential_evolution(
                merits,
                np.stack([-landscape.upper, landscape.upper], axis=1),
                integrality=landscape.integrality,
                init=random.uniform(-1, 1, (size, landscape.size)) * landscape.upper,
                callback=lambda intermediate_result: ends[0],
                **{"vectorized": True, "updating": "deferred", "polish": False, **options},
                maxiter=10**9,
                tol=0,
                rng=random,
            )
            if watch.is_over:
                return watch.trial
            watch.restart()
            ends[0] = False

    trial(0, Limits(0, 1))
    return trial


_EVOSAX: dict[str, tuple[str, dict[str, Any]]] = {
    "cma": ("CMA_ES", {"std_init": 0.5}),
    "sep-cma": ("Sep_CMA_ES", {"std_init": 0.5}),
    "de": ("DifferentialEvolution", {"crossover_rate": 0.1, "differential_weight": 0.5}),
    "pso": ("PSO", {}),
    "ga": ("SimpleGA", {"crossover_rate": 0.5}),
}
SEARCHES = {f"evosax-{key}": functools.partial(_evosax, *value) for key, value in _EVOSAX.items()}
SEARCHES |= {
    "scipy-de": functools.partial(_scipy, {}),
    "scipy-de-separable": functools.partial(_scipy, {"recombination": 0.1, "mutation": (0.3, 0.7)}),
}
