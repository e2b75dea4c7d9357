"""Design a thousand pressure vessels in one call, and see where the best plates switch.

``python examples/sweep_scenarios.py [PLOT.png]``
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm


def cost(v: dict, volume: jax.Array) -> jax.Array:
    radius, length, shell, head = v["radius"], v["length"], v["shell"], v["head"]
    plates = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return plates + shell**2 * (3.1661 * length + 19.84 * radius)


def limits(v: dict, volume: jax.Array) -> dict:
    held = jnp.pi * v["radius"] ** 2 * (v["length"] + 4 / 3 * v["radius"])
    return {
        "shell": 0.0193 * v["radius"] - v["shell"],
        "head": 0.00954 * v["radius"] - v["head"],
        "volume": 1 - held / (1e6 * volume),
    }


plate = jm.Discrete([k / 16 for k in range(1, 100)])
problem = jm.Problem(
    cost,
    {"radius": jm.Real(10, 200), "length": jm.Real(10, 200), "shell": plate, "head": plate},
    inequalities=limits,
    params=1.296,  # millions of cubic inches
)


class Sweep(NamedTuple):
    volume: np.ndarray
    best: jm.Solution
    marginal_cost: np.ndarray  # the derivative of the best cost in the volume


def design(volume: jax.Array) -> tuple[jax.Array, jm.Solution]:
    solution = jm.run(problem.with_params(volume), jax.random.key(0))
    return solution.fun, solution


def plot(sweep: Sweep, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    costs, plates, sizes = figure.subplots(1, 3, sharex=True)
    panels = {
        costs: {"average": sweep.best.fun / sweep.volume, "marginal, by grad": sweep.marginal_cost},
        plates: {name: 16 * sweep.best.x[name] for name in ("shell", "head")},
        sizes: {name: sweep.best.x[name] for name in ("length", "radius")},
    }
    for panel, series in panels.items():
        for label, values in series.items():
            panel.plot(sweep.volume, values, ".", markersize=2, label=label)
        panel.legend(markerscale=5)
    costs.set(title="Cost of the best design", ylabel="for a million cubic inches")
    plates.set(title="Its plates switch...", ylabel="sixteenths of an inch")
    sizes.set(title="...when its length reaches 200", ylabel="inches")
    figure.supxlabel("volume, millions of cubic inches", size="medium")
    figure.savefig(path, dpi=100)


def main(path: Path | None = None, count: int = 1000) -> Sweep:
    volumes = np.linspace(0.5, 2, count)
    with jax.enable_x64(True):
        slopes, best = jax.device_get(jax.jit(jax.vmap(jax.grad(design, has_aux=True)))(volumes))
    plates = np.stack([best.x["shell"], best.x["head"]], axis=1)
    for i in np.flatnonzero(np.diff(plates, axis=0).any(axis=1)) + 1:
        print(f"from {volumes[i]:.3f}: shell {plates[i, 0]:.4f}, head {plates[i, 1]:.4f}")
    sweep = Sweep(volumes, best, slopes)
    if path is not None:
        plot(sweep, path)
    return sweep


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
