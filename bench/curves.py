"""Time to a proof on piecewise-linear models, beside SCIP: python -m bench.curves

Each model is solved as `jnp.interp`, and from the file that Pyomo writes for its default
`Piecewise`. SCIP reads that same file.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyomo.environ as pyo
import pyscipopt
from numpy.random import Generator

import jaxminlp as jm
from bench.tables import Table, geometric_mean

GAP = 1e-5


class Model(NamedTuple):
    """Minimise a curve of each x, plus ``squares * x**2``, with ``rows @ x = sums``."""

    xp: np.ndarray  # (curves, points)
    fp: np.ndarray
    rows: np.ndarray
    sums: np.ndarray
    squares: float = 0.0


def _abscissae(rng: Generator, curves: int, points: int) -> np.ndarray:
    xp = np.cumsum(rng.uniform(0.2, 1, (curves, points)), 1)
    return 10 * (xp - xp[:, :1]) / (xp[:, -1:] - xp[:, :1])


def dispatch(rng: Generator, curves: int = 40, points: int = 30) -> Model:
    """Rising costs with random slopes, and one demand."""
    xp = _abscissae(rng, curves, points)
    fp = np.cumsum(rng.uniform(0, 2, xp.shape) * np.diff(xp, prepend=0), 1)
    return Model(xp, fp, np.ones((1, curves)), np.array([4.13 * curves]))


def rugged(rng: Generator, curves: int = 20, points: int = 20) -> Model:
    """Random values, and three dense rows."""
    xp, rows = _abscissae(rng, curves, points), rng.uniform(0, 1, (3, curves))
    return Model(xp, rng.uniform(1, 10, xp.shape), rows, rows @ rng.uniform(1, 6, curves))


def transport(rng: Generator, sources: int = 5, sinks: int = 6, points: int = 8) -> Model:
    """Concave costs on the arcs."""
    xp = _abscissae(rng, sources * sinks, points)
    slopes = -np.sort(-rng.uniform(0.1, 2, (len(xp), points - 1)))
    fp = np.pad(np.cumsum(slopes * np.diff(xp), 1), [(0, 0), (1, 0)])
    rows = np.vstack([np.kron(np.eye(sources), np.ones(sinks)), np.tile(np.eye(sinks), sources)])
    return Model(xp, fp, rows[1:], rows[1:] @ rng.uniform(0, 3, len(xp)))


def valves(rng: Generator, curves: int = 13, points: int = 25) -> Model:
    """Ripples on quadratic costs, and one demand."""
    xp = _abscissae(rng, curves, points)
    ripple = abs(np.sin(rng.uniform(0.6, 1.5, (curves, 1)) * xp))
    fp = rng.uniform(1, 2, (curves, 1)) * xp + rng.uniform(1, 3, (curves, 1)) * ripple
    return Model(xp, fp, np.ones((1, curves)), np.array([5.21 * curves]), squares=0.05)


FAMILIES: dict[str, Callable[..., Model]] = {
    family.__name__: family for family in (dispatch, rugged, transport, valves)
}


def in_jax(model: Model) -> jm.Problem:
    return jm.Problem(
        lambda x: jnp.sum(jax.vmap(jnp.interp)(x, model.xp, model.fp)) + model.squares * x @ x,
        jm.Real(model.xp[:, 0], model.xp[:, -1]),
        equalities=lambda x: model.rows @ x - model.sums,
    )


def written(model: Model, path: Path) -> Path:
    m, curves = pyo.ConcreteModel(), range(len(model.xp))
    m.x = pyo.Var(curves, bounds=lambda _, i: model.xp[i, [0, -1]].tolist())
    m.y = pyo.Var(curves)
    xp, fp = (dict(enumerate(part.tolist())) for part in (model.xp, model.fp))
    options = {"pw_constr_type": "EQ", "force_pw": True, "warning_tol": -1.0}
    m.curves = pyo.Piecewise(curves, m.y, m.x, pw_pts=xp, f_rule=fp, **options)
    m.rows = pyo.ConstraintList()
    for row, total in zip(model.rows.tolist(), model.sums.tolist(), strict=True):
        m.rows.add(sum(a * m.x[i] for i, a in enumerate(row) if a) == total)
    m.cost = pyo.Objective(expr=sum(m.y[i] + model.squares * m.x[i] ** 2 for i in curves))
    m.write(str(path))
    return path


def by_scip(path: Path, seconds: float) -> tuple[float, bool]:
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.setParams({"limits/time": seconds, "limits/gap": GAP})
    scip.optimize()
    return scip.getPrimalbound(), scip.getStatus() in ("optimal", "gaplimit")


def by_us(problem: jm.Problem, seconds: float) -> tuple[float, bool]:
    result = jm.solve(problem, time_limit=seconds, gap=GAP, progress=False)
    return result.fun if result.feasible else np.inf, result.status == "optimal"


SOLVERS = {
    "interp": lambda model, path, seconds: by_us(in_jax(model), seconds),
    "sos2": lambda model, path, seconds: by_us(jm.read_nl(path), seconds),
    "scip": lambda model, path, seconds: by_scip(path, seconds),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.curves", description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--time-limit", type=float, default=20, help="which a miss counts as (20)")
    options = parser.parse_args()
    table, ratios = Table("curves", "Model", *SOLVERS), []
    with tempfile.TemporaryDirectory() as folder:
        for name, seed in itertools.product(options.families, options.seeds):
            model = FAMILIES[name](np.random.default_rng(seed))
            path, cells, times = written(model, Path(folder) / "model.nl"), [], []
            for solve in SOLVERS.values():
                began = time.perf_counter()
                fun, is_proved = solve(model, path, options.time_limit)
                times.append(time.perf_counter() - began if is_proved else options.time_limit)
                cells.append(f"{fun:.4f}, " + (f"{times[-1]:.2f} s" if is_proved else "open"))
            table.row(f"`{name}` {seed}", *cells)
            ratios.append(np.divide(times, times[-1]))
    table.row("Time over SCIP's", *(f"{geometric_mean(own):.2f}" for own in np.transpose(ratios)))


if __name__ == "__main__":
    main()
