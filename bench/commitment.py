"""Unit commitment of any size, as jnp code and as a .nl file: 3 variables for each unit and hour.

Fuel costs are convex and quadratic. There are about 5 nonzeros for each variable.
"""

from pathlib import Path
from typing import Any

import numpy as np

import jaxminlp as jm

RESERVE = 1.1  # times the demand, which the running units must be able to supply
RAMP = 0.6  # of a unit's capacity in an hour


class Commitment:
    """The day repeats. Its functions take arrays of JAX tracers or of Pyomo's variables."""

    def __init__(self, units: int, hours: int, seed: int = 0) -> None:
        random = np.random.default_rng(seed)
        self.shape, self.before = (units, hours), np.arange(hours) - 1
        self.most = random.uniform(100, 400, (units, 1))
        self.least = random.uniform(0.2, 0.4, (units, 1)) * self.most
        self.idling, self.starting = random.uniform(2, 6, (2, units, 1)) * self.most
        self.fuel = random.uniform(15, 30, (units, 1))
        self.curvature = random.uniform(2, 8, (units, 1)) / self.most
        wave = np.sin(2 * np.pi * np.arange(hours) / hours)
        self.demand = self.most.sum() * (0.55 + 0.25 * wave)

    def cost(self, v: dict) -> Any:
        fuel = self.fuel * v["power"] + self.curvature * v["power"] ** 2
        return (fuel + self.idling * v["on"] + self.starting * v["start"]).sum()

    def limits(self, v: dict) -> dict:
        on, start, power, before = v["on"], v["start"], v["power"], self.before
        return {
            "most": power - self.most * on,
            "least": self.least * on - power,
            "ramp": power - power[:, before] - RAMP * self.most,
            "start": on - on[:, before] - start,
            "stay_on": start + start[:, before] - on,
            "reserve": RESERVE * self.demand - (self.most * on).sum(0),
        }

    def balances(self, v: dict) -> dict:
        return {"demand": v["power"].sum(0) - self.demand}

    def problem(self) -> jm.Problem:
        variables = {
            "on": jm.Binary(shape=self.shape),
            "start": jm.Real(0, 1, shape=self.shape),
            "power": jm.Real(0, self.most, shape=self.shape),
        }
        return jm.Problem(self.cost, variables, inequalities=self.limits, equalities=self.balances)

    def write(self, path: Path) -> Path:
        import pyomo.environ as pyo

        model, index = pyo.ConcreteModel(), list(map(range, self.shape))
        model.on = pyo.Var(*index, domain=pyo.Binary)
        model.start = pyo.Var(*index, bounds=(0, 1))
        model.power = pyo.Var(*index, bounds=lambda _, unit, __: (0, self.most[unit, 0]))
        v = {
            variable.name: np.fromiter(variable.values(), object).reshape(self.shape)
            for variable in (model.on, model.start, model.power)
        }
        model.cost, model.rows = pyo.Objective(expr=self.cost(v)), pyo.ConstraintList()
        for row in np.concatenate(list(self.limits(v).values()), axis=None):
            model.rows.add(row <= 0)
        for row in self.balances(v)["demand"]:
            model.rows.add(row == 0)
        model.write(str(path))
        return path
