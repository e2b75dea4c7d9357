"""Three minimisers inside ``lagrangian.unroll``, on problems of Hock and Schittkowski (1981).

python -m bench.hock_schittkowski [--outer-steps 30] [--inner-steps 30]
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxminlp as jm
from bench.tables import Table
from jaxminlp import lagrangian

SOLVED = 1e-4  # the largest error of a run that counts as solved
ADAM_STEPS = 10  # Adam gets this many steps for each one of the others
ROOT_2 = 2**0.5


class Case(NamedTuple):
    """The functions take one argument for each variable."""

    start: list[float]
    optimum: float
    objective: Callable[..., Any]
    inequalities: Callable[..., Any] = lambda *_: []
    equalities: Callable[..., Any] = lambda *_: []
    bounds: tuple[Any, Any] = (-np.inf, np.inf)

    def problem(self) -> jm.Problem:
        return jm.Problem(
            lambda x: self.objective(*x),
            jm.Real(*self.bounds, shape=len(self.start)),
            inequalities=lambda x: self.inequalities(*x),
            equalities=lambda x: self.equalities(*x),
        )


CASES = {
    6: Case([-1.2, 1], 0, lambda a, b: (1 - a) ** 2, equalities=lambda a, b: [10 * (b - a**2)]),
    7: Case(
        [2, 2],
        -(3**0.5),
        lambda a, b: jnp.log(1 + a**2) - b,
        equalities=lambda a, b: [(1 + a**2) ** 2 + b**2 - 4],
    ),
    14: Case(
        [2, 2],
        9 - 2.875 * 7**0.5,
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [a**2 / 4 + b**2 - 1],
        lambda a, b: [a - 2 * b + 1],
    ),
    21: Case(
        [-1, -1],
        -99.96,
        lambda a, b: a**2 / 100 + b**2 - 100,
        lambda a, b: [10 - 10 * a + b],
        bounds=([2, -50], 50),
    ),
    26: Case(
        [-2.6, 2, 2],
        0,
        lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        equalities=lambda a, b, c: [(1 + b**2) * a + c**4 - 3],
    ),
    35: Case(
        [0.5] * 3,
        1 / 9,
        lambda a, b, c: 9 + 2 * a * (a + b + c - 4) + 2 * b * (b - 3) + c * (c - 4),
        lambda a, b, c: [a + b + 2 * c - 3],
        bounds=(0, np.inf),
    ),
    39: Case(
        [2] * 4,
        -1,
        lambda a, b, c, d: -a,
        equalities=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2],
    ),
    43: Case(
        [0] * 4,
        -44,
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        lambda a, b, c, d: [
            a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
            a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
            2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
        ],
    ),
    65: Case(
        [-5, 5, 0],
        0.9535288567,
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        lambda a, b, c: [a**2 + b**2 + c**2 - 48],
        bounds=([-4.5, -4.5, -5], [4.5, 4.5, 5]),
    ),
    71: Case(
        [1, 5, 5, 1],
        17.0140173,
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [25 - a * b * c * d],
        lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
        bounds=(1, 5),
    ),
    77: Case(
        [2] * 5,
        0.24150513,
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
        ),
        equalities=lambda a, b, c, d, e: [
            a**2 * d + jnp.sin(d - e) - 2 * ROOT_2,
            b + c**4 * d**2 - 8 - ROOT_2,
        ],
    ),
    100: Case(
        [1, 2, 0, 4, 0, 1, 1],
        680.6300573,
        lambda a, b, c, d, e, f, g: (
            ((a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2)
            + (10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g)
        ),
        lambda a, b, c, d, e, f, g: [
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
            7 * a + 3 * b + 10 * c**2 + d - e - 282,
            23 * a + b**2 + 6 * f**2 - 8 * g - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
        ],
    ),
}


def error(case: Case, inner: Any, outer_steps: int, inner_steps: int) -> float:
    """The larger of the last violation and the objective's error, relative where it is above 1."""
    steps = {"outer_steps": outer_steps, "inner_steps": inner_steps}
    with jax.enable_x64(True):
        state, trace = lagrangian.unroll(case.problem(), case.start, inner=inner, **steps)
    miss = abs(float(state.fun) - case.optimum) / max(1, abs(case.optimum))
    return float(np.maximum(miss, np.asarray(trace.violation)[-1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--outer-steps", type=int, default=30)
    parser.add_argument("--inner-steps", type=int, default=30)
    options = parser.parse_args()
    minimisers = {
        "`QuasiNewton()`": (lagrangian.QuasiNewton(), options.inner_steps),
        "`optax.lbfgs()`": (optax.lbfgs(), options.inner_steps),
        "`optax.adam(0.02)`": (optax.adam(0.02), ADAM_STEPS * options.inner_steps),
    }
    table = Table("hock_schittkowski", "Problem: error", *minimisers)
    errors = []
    for number, case in CASES.items():
        errors.append([error(case, i, options.outer_steps, n) for i, n in minimisers.values()])
        table.row(number, *(f"{found:.0e}" for found in errors[-1]))
    table.row(f"**Within {SOLVED:.0e}**", *np.sum(np.array(errors) <= SOLVED, axis=0))


if __name__ == "__main__":
    main()
