"""Models with array code: the wait from process start to a good answer, in units.

Run `python -m bench.array_code [NAME ...]`. Each model hides a design, and a run has succeeded
once it has a feasible point that is about as good.
"""

import sys
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

Case = tuple[jm.Problem, float]  # and the objective to reach
SEEDS, TIME_LIMIT = 3, 30


def subset(seed: int, correlation: float = 0.0, big_m: bool = False) -> Case:
    """Least squares with 8 of 200 features and 400 samples."""
    random = np.random.default_rng(seed)
    covariance = correlation ** abs(np.subtract.outer(np.arange(200), np.arange(200)))
    features = random.normal(size=(400, 200)) @ np.linalg.cholesky(covariance).T
    chosen = features[:, random.choice(200, 8, replace=False)]
    y = chosen @ (random.choice([-1, 1], 8) * random.uniform(1, 3, 8)) + random.normal(0, 0.5, 400)

    def rows(v: dict) -> tuple:
        links = (v["b"] - 5 * v["on"], -v["b"] - 5 * v["on"]) if big_m else ()
        return jnp.sum(v["on"]) - 8, *links

    problem = jm.Problem(
        lambda v: jnp.sum((features @ (v["b"] if big_m else v["on"] * v["b"]) - y) ** 2),
        {"on": jm.Binary(shape=200), "b": jm.Real(-5, 5, shape=200)},
        inequalities=rows,
    )
    return problem, 1.001 * np.linalg.lstsq(chosen, y)[1][0]


def design(seed: int) -> Case:
    """The most informative 30 trials among 100 of 10 factors; to match an exchange search."""
    trials = np.random.default_rng(seed).normal(size=(100, 10))

    def loss(counts: jax.Array, xp: ModuleType = jnp) -> jax.Array:
        return -xp.linalg.slogdet(trials.T @ (counts[:, None] * trials) + 1e-3 * np.eye(10))[1]

    counts, units = (np.arange(100) < 30) * 1.0, np.eye(100)
    for _ in range(100):
        counts = min(counts + units, key=lambda more: loss(more, np))
        counts = min(counts - units[counts > 0], key=lambda fewer: loss(fewer, np))
    problem = jm.Problem(loss, jm.Integer(0, 5, shape=100), equalities=lambda n: jnp.sum(n) - 30)
    return problem, loss(counts, np) + 1e-6


def network(seed: int) -> Case:
    """The cheapest 8 of 64 inputs that make a 64-by-64 network answer as it does to a hidden 8."""
    random = np.random.default_rng(seed)
    first, second, last = (random.normal(size=(k, 64)) / 8 for k in (64, 64, 1))
    cost, hidden = random.uniform(1, 2, 64), np.zeros(64)

    def answer(x: jax.Array, xp: ModuleType = jnp) -> jax.Array:
        return last @ xp.tanh(second @ xp.tanh(first @ x))

    hidden[np.argsort(-(last @ second @ first)[0] / cost)[:8]] = 0.8
    problem = jm.Problem(
        lambda v: cost @ v["x"] + 0.1 * jnp.sum(v["on"]),
        {"x": jm.Real(0, 1, shape=64), "on": jm.Binary(shape=64)},
        inequalities=lambda v: (answer(hidden, np) - answer(v["x"]), v["x"] - v["on"]),
    )
    return problem, cost @ hidden + 0.8


def pendulum(seed: int) -> Case:
    """Fit a damped pendulum and the 3 of 10 periods in which it is pushed, by 1,000 RK4 steps."""
    random = np.random.default_rng(seed)

    def angles(v: dict) -> jax.Array:
        def step(y: jax.Array, push: jax.Array) -> tuple[jax.Array, jax.Array]:
            def rate(y: jax.Array) -> jax.Array:
                return jnp.stack([y[1], push - v["k"][0] * jnp.sin(y[0]) - v["k"][1] * y[1]])

            a = rate(y)
            b = rate(y + 0.005 * a)
            c = rate(y + 0.005 * b)
            return y + 0.01 / 6 * (a + 2 * b + 2 * c + rate(y + 0.01 * c)), y[0]

        return jax.lax.scan(step, jnp.array([1.0, 0]), jnp.repeat(v["on"], 100))[1]

    hidden = {"k": random.uniform([1, 0.2], [3, 0.8]), "on": (random.permutation(10) < 3) * 1.0}
    seen = np.asarray(angles(hidden), float)
    problem = jm.Problem(
        lambda v: jnp.sum((angles(v) - seen) ** 2),
        {"k": jm.Real([0.5, 0], [4, 1]), "on": jm.Binary(shape=10)},
        inequalities=lambda v: jnp.sum(v["on"]) - 3,
    )
    return problem, 1e-4


def truss(_: int) -> Case:
    from problems import truss

    return truss.problem, 1.0001 * truss.optimum


def tables(seed: int) -> Case:
    """Pick one of 12 pumps for each of 10 stations, and its flow; to match a hidden choice."""
    random = np.random.default_rng(seed)
    capacity = np.sort(random.uniform(1, 10, 12))
    price = capacity**0.8 * random.uniform(0.9, 1.1, 12)
    demand = capacity[random.integers(12, size=10)] - 0.01
    problem = jm.Problem(
        lambda v: jnp.sum(jnp.asarray(price)[v["pump"]] + 0.01 * v["flow"] ** 2),
        {"pump": jm.Categorical(12, shape=10), "flow": jm.Real(0, 10, shape=10)},
        inequalities=lambda v: (v["flow"] - jnp.asarray(capacity)[v["pump"]], demand - v["flow"]),
    )
    return problem, sum(price[capacity >= d].min() + 0.01 * d**2 for d in demand) + 1e-4


CASES = {
    "subset": subset,
    "correlated": lambda seed: subset(seed, correlation=0.8),
    "big-M": lambda seed: subset(seed, big_m=True),
    **{case.__name__: case for case in (design, network, pendulum, truss, tables)},
}


def solve(name: str, seed: int) -> None:
    problem, target = CASES[name](seed)
    result = jm.solve(problem, seed=seed, target=target, time_limit=TIME_LIMIT)
    if not (result.feasible and result.fun <= target):
        sys.exit(f"It reached {result.fun}, and not {target}.")


def main(names: list[str]) -> None:
    from bench.unit import UNIT, timed

    unit = min(timed(UNIT, None) for _ in range(3))
    print(f"The unit is {unit:.2f} s. Units for each seed, without a cache:")
    for name in names or CASES:
        calls = (f"from bench.array_code import solve; solve({name!r}, {s})" for s in range(SEEDS))
        print(f"{name:12}", *(f"{timed(['-c', call], None) / unit:5.1f}" for call in calls))


if __name__ == "__main__":
    main(sys.argv[1:])
