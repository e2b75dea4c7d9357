"""Other libraries' population methods. Each gives its rate on a model with so many members."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.throughput.models import BOUND, Model
from bench.throughput.timing import SECONDS, clock, random_points, rate


def scipy_rate(model: Model, members: int) -> float:
    """SciPy's ``differential_evolution`` with ``vectorized=True``."""
    from scipy.optimize import differential_evolution

    marks: list[float] = []

    def enough(intermediate_result: Any) -> bool:
        marks.append(time.process_time())
        return marks[-1] - marks[0] >= SECONDS

    differential_evolution(
        lambda x: model.penalised(np, x),
        [(-BOUND, BOUND)] * model.size,
        integrality=model.integrality,
        init=random_points(model, members, np.random.default_rng(0)).T,
        vectorized=True,
        updating="deferred",
        callback=enough,
        polish=False,
        tol=0,
        rng=0,
    )
    return members * (len(marks) - 1) / (marks[-1] - marks[0])


def pymoo_rate(model: Model, members: int) -> float:
    """pymoo's differential evolution on a vectorised problem."""
    from pymoo.algorithms.soo.nonconvex.de import DE
    from pymoo.core.problem import Problem

    class Vectorised(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **_: Any) -> None:
            out["F"] = model.penalised(np, np.where(model.integrality, np.round(x), x).T)

    def generations() -> Iterator[float]:
        search = DE(pop_size=members)
        problem = Vectorised(n_var=model.size, xl=-BOUND, xu=BOUND)
        search.setup(problem, termination=("n_gen", 10**6), seed=0)
        while True:
            search.next()
            yield members

    return rate(generations())


def evosax_rate(model: Model, members: int) -> float:
    """evosax's particle swarm, whose step is linear in the members, jitted with the model."""
    from evosax.algorithms import PSO

    def fitness(x: jax.Array) -> jax.Array:
        x = jnp.clip(x, -BOUND, BOUND)
        return model.penalised(jnp, jnp.where(model.integrality, jnp.round(x), x))

    def generations() -> Iterator[float]:
        search = PSO(population_size=members, solution=jnp.zeros(model.size))
        params, key = search.default_params, jax.random.key(0)
        steps = max(1, 2**14 // members)

        def step(state: Any, key: jax.Array) -> tuple[Any, None]:
            x, state = search.ask(key, state, params)
            return search.tell(key, x, jax.vmap(fitness)(x), state, params)[0], None

        @jax.jit
        def chunk(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            keys = jax.random.split(key, steps + 1)
            return jax.lax.scan(step, state, keys[1:])[0], keys[0]

        x = jnp.asarray(random_points(model, members, np.random.default_rng(0)).T)
        state = search.init(key, x, jax.jit(jax.vmap(fitness))(x), params)
        state, key = chunk(state, key)  # it changes the types in the state, so it compiles twice
        while True:
            state, key = jax.block_until_ready(chunk(state, key))
            yield steps * members

    with jax.enable_x64(True):
        return rate(generations(), clock)
