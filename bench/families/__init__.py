"""Models whose params are drawn at random, for benchmarks over many scenarios."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxminlp as jm
from bench.families import facilities, network, pooling, portfolio, process, vehicle
from problems import dispatch, nema_vessel


class Family(NamedTuple):
    problem: jm.Problem
    draw: Callable[[np.random.Generator, int], np.ndarray]  # the params of so many scenarios


_VESSEL = jm.Problem(
    lambda v, volume: nema_vessel.cost(v),
    nema_vessel.problem.variables,
    inequalities=nema_vessel.limits,
    params=1_296_000.0,
)
FAMILIES = {
    "vessel": Family(_VESSEL, lambda random, count: random.uniform(5e5, 2e6, count)),
    "dispatch": Family(
        dispatch.problem, lambda random, count: random.uniform(300, 1000, (count, 2))
    ),
    "facilities": Family(facilities.problem, facilities.draw),
    "portfolio": Family(portfolio.problem, portfolio.draw),
    "process": Family(process.problem, process.draw),
    "vehicle": Family(vehicle.problem, vehicle.draw),
    "pooling": Family(pooling.problem, pooling.draw),
    "network": Family(network.problem, network.draw),
}
