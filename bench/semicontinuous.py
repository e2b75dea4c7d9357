"""Time to a proof with `SemiContinuous`, beside the same model with its binaries written out."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxminlp as jm
from bench.tables import Table, geometric_mean


def model(
    least: Any, most: Any, cost: Callable, limits: Callable, balances: Callable, *, by_hand: bool
) -> jm.Problem:
    """From functions of the amounts, and of whether each is above zero."""
    if by_hand:
        variables = {"x": jm.Real(0, most), "on": jm.Binary(shape=len(most))}

        def links(v: dict) -> tuple:
            return limits(v["x"], v["on"]), least * v["on"] - v["x"], v["x"] - most * v["on"]

        return jm.Problem(
            lambda v: cost(v["x"], v["on"]),
            variables,
            inequalities=links,
            equalities=lambda v: balances(v["x"]),
        )
    return jm.Problem(
        lambda x: cost(x, x > 0),
        jm.SemiContinuous(least, most),
        inequalities=lambda x: limits(x, x > 0),
        equalities=balances,
    )


def portfolio(assets: int, most_held: int, seed: int, *, by_hand: bool) -> jm.Problem:
    random = np.random.default_rng(seed)
    exposure, own = random.normal([[8], [0], [0]], 4, (3, assets)), random.uniform(5, 15, assets)
    returns = 2 + 0.5 * exposure[0] + random.normal(0, 1.5, assets)

    def limits(x: Any, on: Any) -> list:
        return [np.quantile(returns, 0.6) - returns @ x] + [on.sum() - most_held] * bool(most_held)

    return model(
        np.full(assets, 0.1),
        np.full(assets, 0.4),
        lambda x, _: jnp.sum((exposure @ x) ** 2) + own**2 @ x**2,
        limits,
        lambda x: x.sum() - 1,
        by_hand=by_hand,
    )


def dispatch(units: int, loss: float, seed: int, *, by_hand: bool) -> jm.Problem:
    random = np.random.default_rng(seed)
    most = random.uniform(50, 450, units)
    least, standing = most * random.uniform(0.2, 0.6, units), most * random.uniform(2, 4, units)
    fuel, curvature = random.uniform(16, 26, units), random.uniform(1, 3, units) / most
    return model(
        least,
        most,
        lambda x, on: jnp.sum(standing * on + fuel * x + curvature * x**2),
        lambda x, on: 0.6 * most.sum() - most @ on,
        lambda x: jnp.sum(x - loss * x**2) - 0.5 * most.sum(),
        by_hand=by_hand,
    )


MODELS: dict[str, Callable[..., jm.Problem]] = {
    "portfolio of 12": partial(portfolio, 12, 0),
    "portfolio of 25": partial(portfolio, 25, 0),
    "portfolio of 25, 5 held": partial(portfolio, 25, 5),
    "dispatch of 12": partial(dispatch, 12, 0),
    "dispatch of 24 with losses": partial(dispatch, 24, 6e-5),
    "dispatch of 100": partial(dispatch, 100, 0),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    table = Table("semicontinuous", "Model", "Proved", "Seconds", "By hand", "Seconds", "Ratio")
    for name, build in MODELS.items():
        for by_hand in (False, True):  # so that neither pays for filling the cache of compiled code
            jm.solve(build(seeds, by_hand=by_hand), time_limit=2)
        ours, theirs = (
            [jm.solve(build(seed, by_hand=by_hand), time_limit=20) for seed in range(seeds)]
            for by_hand in (False, True)
        )
        proved = [sum(r.status == "optimal" for r in runs) for runs in (ours, theirs)]
        seconds = [
            geometric_mean(r.search_seconds + r.compile_seconds for r in runs)
            for runs in (ours, theirs)
        ]
        cells = [f"{s:.2f}" for s in (*seconds, seconds[0] / seconds[1])]
        table.row(name, f"{proved[0]}/{seeds}", cells[0], f"{proved[1]}/{seeds}", *cells[1:])


if __name__ == "__main__":
    main()
