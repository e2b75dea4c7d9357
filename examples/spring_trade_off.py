"""Trade a coil spring's weight against its stress, over whole turns and a catalogue of wires.

``python examples/spring_trade_off.py [PLOT.png]``
"""

import sys
from pathlib import Path

import numpy as np

import jaxminlp as jm

LOAD, SHEAR_MODULUS, DENSITY = 2000.0, 79_300.0, 7.85e-3  # N, MPa and g/mm³
WIRES = [6.0, 7.0, 8.0, 10.0, 12.0]  # mm


def objectives(v: dict) -> dict:
    index = v["coil"] / v["wire"]
    curvature = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    return {
        "mass (g)": DENSITY * np.pi**2 / 4 * v["coil"] * v["wire"] ** 2 * (v["turns"] + 2),
        "stress (MPa)": curvature * 8 * LOAD * index / (np.pi * v["wire"] ** 2),
    }


def limits(v: dict) -> dict:
    travel = 8 * LOAD * v["turns"] * v["coil"] ** 3 / (SHEAR_MODULUS * v["wire"] ** 4)
    return {
        "travel": 40 - travel,
        "length": travel + 1.05 * (v["turns"] + 2) * v["wire"] - 300,
        "index": jm.between(4, v["coil"] / v["wire"], 12),
        "stress": objectives(v)["stress (MPa)"] - 1200,
    }


problem = jm.Problem(
    objectives,
    {"turns": jm.Integer(3, 40), "coil": jm.Real(20, 100), "wire": jm.Discrete(WIRES)},
    inequalities=limits,
)


def main(path: Path | None = None, points: int = 40) -> jm.Front:
    front = jm.pareto(problem, points=points)
    print(front)
    for wire in np.unique(front.x["wire"]):
        mass = front.fun["mass (g)"][front.x["wire"] == wire]
        print(f"{wire:g} mm wire is best from {mass.min():.0f} to {mass.max():.0f} g")
    if path is not None:
        from jaxminlp import plots

        plots.pareto(front).savefig(path, dpi=100)
    return front


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
