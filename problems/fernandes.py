"""The six functions of Fernandes et al. (2010), with bounds only, in any dimension.

The paper does not say which variables are integer. Here the first half are, except in
``dixon_price``, where only the first is: that keeps every continuous minimiser feasible.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm


def ackley(x: jax.Array) -> jax.Array:
    bowl = 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return 20 + jnp.e - bowl - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))


def dixon_price(x: jax.Array) -> jax.Array:
    return (x[0] - 1) ** 2 + jnp.sum(np.arange(2, len(x) + 1) * (2 * x[1:] ** 2 - x[:-1]) ** 2)


def levy(x: jax.Array) -> jax.Array:
    w = 1 + (x - 1) / 4
    middle = jnp.sum((w[:-1] - 1) ** 2 * (1 + 10 * jnp.sin(jnp.pi * w[1:]) ** 2))
    last = (w[-1] - 1) ** 2 * (1 + jnp.sin(2 * jnp.pi * w[-1]) ** 2)
    return jnp.sin(jnp.pi * w[0]) ** 2 + middle + last


def rastrigin(x: jax.Array) -> jax.Array:
    return 10 * len(x) + jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))


def sphere(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2)


def trid(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 1) ** 2) - jnp.sum(x[1:] * x[:-1])


class Landscape(NamedTuple):
    function: Callable[[jax.Array], jax.Array]
    bounds: tuple[float, float]
    integers: int
    minimiser: np.ndarray
    minimum: float = 0.0


def landscapes(n: int) -> dict[str, Landscape]:
    i, half = np.arange(1, n + 1), n // 2
    return {
        "ackley": Landscape(ackley, (-15, 30), half, np.zeros(n)),
        "dixon_price": Landscape(dixon_price, (-10, 10), 1, 2 ** (2.0 ** (1 - i) - 1)),
        "levy": Landscape(levy, (-10, 10), half, np.ones(n)),
        "rastrigin": Landscape(rastrigin, (-3, 6), half, np.zeros(n)),
        "sphere": Landscape(sphere, (-3, 6), half, np.zeros(n)),
        "trid": Landscape(trid, (-n * n, n * n), half, i * (n + 1 - i), -n * (n + 4) * (n - 1) / 6),
    }


def build(name: str, n: int, *, shifted: bool = False) -> tuple[jm.Problem, float, dict]:
    """A problem, its optimum and a point that gives it.

    With ``shifted`` the function moves inside the same bounds, so that no simple mesh holds its
    minimiser: by whole numbers along the integers, and by irrational ones along the reals.
    """
    function, bounds, k, minimiser, minimum = landscapes(n)[name]
    shift = np.zeros(n)
    if shifted:
        shift[:k] = np.resize([-1, 2, 1, -2, 2], k)
        shift[k:] = np.resize([2**0.5, -(3**0.5), 0.5**0.5, -(5**0.5), 3.5**0.5], n - k)

    def objective(v: dict) -> jax.Array:
        x = jnp.concatenate([v["integer"], v["real"]])
        return function(x - shift if shifted else x)

    variables = {"integer": jm.Integer(*bounds, shape=k), "real": jm.Real(*bounds, shape=n - k)}
    best = minimiser + shift
    return jm.Problem(objective, variables), minimum, {"integer": best[:k], "real": best[k:]}


problem, optimum, point = build("ackley", 4)

if __name__ == "__main__":
    print(jm.solve(problem))
