"""Constrained mixed-integer problems with several objectives, for NumPy and JAX alike.

The first six are from the suite of Tanabe and Ishibuchi (2020). It gives the last three of those
one objective, so the quantity that their main row limits is the second here. T4 to T6 are from
De Santis, Eichfelder, Niebling and Rocktäschel (2020), and P3 from Eichfelder, Stein and Warnow
(2023). Each takes the module and the variables, and gives objectives and rows that are at most 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Values = tuple[list[Any], list[Any]]


class Model(NamedTuple):
    values: Callable[..., Values]
    domains: list[Any]  # for each variable: a pair of bounds, a range, or an array of values


def speed_reducer(xp: Any, width: Any, module: Any, teeth: Any, *shafts: Any) -> Values:
    (l1, l2, d1, d2), pitch = shafts, module * teeth
    weight = 0.7854 * width * module**2 * (10 * teeth**2 / 3 + 14.933 * teeth - 43.0934)
    weight += -1.508 * width * (d1**2 + d2**2) + 7.477 * (d1**3 + d2**3)
    weight += 0.7854 * (l1 * d1**2 + l2 * d2**2)
    first = xp.sqrt((745 * l1 / pitch) ** 2 + 1.69e7) / (0.1 * d1**3)
    second = xp.sqrt((745 * l2 / pitch) ** 2 + 1.575e8) / (0.1 * d2**3)
    return [weight, first], [
        *(1 / (width * module * pitch) - 1 / 27, 1 / (width * pitch**2) - 1 / 397.5),
        *(l1**3 / (pitch * d1**4) - 1 / 1.93, l2**3 / (pitch * d2**4) - 1 / 1.93),
        *(pitch - 40, width / module - 12, 5 - width / module),
        *(1.9 - l1 + 1.5 * d1, 1.9 - l2 + 1.1 * d2, first - 1300, second - 1100),
    ]


def disc_brake(xp: Any, inner: Any, outer: Any, force: Any, faces: Any) -> Values:
    squares, cubes = outer**2 - inner**2, outer**3 - inner**3
    return [4.9e-5 * squares * (faces - 1), 9.82e6 * squares / (force * faces * cubes)], [
        *(20 - (outer - inner), force / (3.14 * squares) - 0.4),
        *(2.22e-3 * force * cubes / squares**2 - 1, 900 - 0.0266 * force * faces * cubes / squares),
    ]


def gear_train(xp: Any, a: Any, b: Any, c: Any, d: Any) -> Values:
    error = abs(6.931 - c * d / (a * b))
    return [error, xp.maximum(xp.maximum(a, b), xp.maximum(c, d))], [error / 6.931 - 0.5]


def coil_spring(xp: Any, turns: Any, coil: Any, wire: Any) -> Values:
    index, rate = coil / wire, 11.5e6 * wire**4 / (8 * turns * coil**3)
    stress = 8000 * ((4 * index - 1) / (4 * index - 4) + 0.615 / index) * coil / (np.pi * wire**3)
    return [np.pi**2 * coil * wire**2 * (turns + 2) / 4, stress], [
        *(stress / 189_000 - 1, 1000 / rate + 1.05 * (turns + 2) * wire - 14),
        *(3 - index, 300 / rate - 6, 1.25 - 700 / rate),
    ]


def pressure_vessel(xp: Any, shell: Any, head: Any, radius: Any, length: Any) -> Values:
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return [cost, -volume], [0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1296e3]


def concrete_beam(xp: Any, steel: Any, width: Any, depth: Any) -> Values:
    strength = steel * depth - 7.735 * steel**2 / width
    return [29.4 * steel + 0.6 * width * depth, -strength], [180 - strength, depth - 4 * width]


def t4(xp: Any, *x: Any) -> Values:
    return [sum(x[:2]) + sum(x[4:]), sum(x[2:4]) - sum(x[4:])], [sum(a**2 for a in x[:4]) - 1]


def t5(xp: Any, a: Any, b: Any, c: Any, n: Any) -> Values:
    return [a + n, b - n, c + n**2], [a**2 + b**2 + c**2 - 1]


def t6(xp: Any, a: Any, b: Any, n: Any) -> Values:
    return [a + n, b + xp.exp(-n)], [a**2 + b**2 - 1]


def p3(xp: Any, *x: Any) -> Values:
    rows = [1 - sum(a**2 for a in x[:6]), sum(n**2 for n in x[6:]) - 9]
    return [sum(x[:3]) + sum(x[6:10]), sum(x[3:6]) + sum(x[10:])], rows


def _numbers(text: str) -> np.ndarray:
    return np.array(text.split(), float)


_WIRES = _numbers(
    ".009 .0095 .0104 .0118 .0128 .0132 .014 .015 .0162 .0173 .018 .02 .023 .025 .028 .032 .035 "
    ".041 .047 .054 .063 .072 .08 .092 .105 .12 .135 .148 .162 .177 .192 .207 .225 .244 .263 .283 "
    ".307 .331 .362 .394 .4375 .5"
)
_BARS = _numbers(
    ".2 .31 .4 .44 .6 .62 .79 .8 .88 .93 1 1.2 1.24 1.32 1.4 1.55 1.58 1.6 1.76 1.8 1.86 2 2.17 "
    "2.2 2.37 2.4 2.48 2.6 2.64 2.79 2.8 3 3.08 3.1 3.16 3.41 3.52 3.6 3.72 3.95 3.96 4 4.03 4.2 "
    "4.34 4.4 4.65 4.74 4.8 4.84 5 5.28 5.4 5.53 5.72 6 6.16 6.32 6.6 7.11 7.2 7.8 7.9 8 8.4 8.69 "
    "9 9.48 10.27 11 11.06 11.85 12 13 14 15"
)
_PLATES, _SHAFTS = np.arange(1, 101) / 16, [(7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]

MODELS = {
    model.values.__name__: model
    for model in [
        Model(speed_reducer, [(2.6, 3.6), (0.7, 0.8), range(17, 29), *_SHAFTS]),
        Model(disc_brake, [(55, 80), (75, 110), (1000, 3000), range(11, 21)]),
        Model(gear_train, [range(12, 61)] * 4),
        Model(coil_spring, [range(1, 71), (0.6, 3), _WIRES]),
        Model(pressure_vessel, [_PLATES, _PLATES, (10, 200), (10, 240)]),
        Model(concrete_beam, [_BARS, (0, 20), (0, 40)]),
        Model(t4, [(-2, 2)] * 4 + [range(-2, 3)] * 10),
        Model(t5, [(-2, 2)] * 3 + [range(-2, 3)]),
        Model(t6, [(-2, 2)] * 2 + [range(-2, 3)]),
        Model(p3, [(0, 1)] * 6 + [range(-3, 4)] * 8),
    ]
}
