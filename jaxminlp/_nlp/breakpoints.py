"""Hold a variable that rests on a curve's breakpoint, or that a set keeps at zero.

No one slope of such a variable says what a row is worth. So multipliers and derivatives take it to
be fixed, as they do a discrete one.
"""

import dataclasses
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxminlp._expr.graph import ONE, PIECEWISE, Op
from jaxminlp._expr.piecewise import curve_of
from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.flat import Flat
from jaxminlp._model.tables import has_curves
from jaxminlp._model.tracing import once_per_trace
from jaxminlp._nlp.conditions import thresholds
from jaxminlp._presolve.structure import structure_of

_NEAR = 10  # active distances: a local solve ends about so far from a kink


class _Places(NamedTuple):
    """Each column has a row, which is padded with -1 or with NaN."""

    data: np.ndarray  # a breakpoint lies at offset + scale * data[this], where data[-1] is zero
    scales: np.ndarray
    offsets: np.ndarray
    members: np.ndarray  # a row for each set instead
    widths: np.ndarray


def with_kinks_held(flat: Flat, x: Array) -> Flat:
    """With equal bounds on such variables of a natural point."""
    source = flat.trace.expressions
    if not (source.is_piecewise if source else has_curves(flat.trace)):
        return flat
    places, data = _places(flat), structure_of(flat).data_of(flat)
    xp, (lower, upper) = namespace(x, data, flat), (flat.lower, flat.upper)
    scales, offsets = (part.astype(flat.dtype) for part in (places.scales, places.offsets))
    points = offsets + scales * xp.append(data, flat.dtype.type(0))[places.data]
    is_inside = (points > lower[:, None]) & (points < upper[:, None]) & ~flat.discrete[:, None]
    distances = xp.where(is_inside, abs(points - x[:, None]), np.inf)
    size = xp.minimum(upper - lower, xp.maximum(abs(x), 1))
    is_held = distances.min(1) <= _NEAR * thresholds(flat.dtype).active * size
    at = points[np.arange(flat.size), distances.argmin(1)]
    if len(places.widths):
        is_zero = _outside_windows(places, x) & ~flat.discrete
        is_held, at = is_held | is_zero, xp.where(is_zero, 0, at)
    lower, upper = (xp.where(is_held, at, end) for end in (lower, upper))
    return dataclasses.replace(flat, lower=lower, upper=upper)


def _outside_windows(places: _Places, x: Array) -> Array:
    """A mask of the members that are not among the largest neighbours of their set."""
    xp, members, widths = namespace(x), places.members, places.widths[:, None]
    sizes = xp.where(members >= 0, abs(x[members]), 0)
    windows = sizes + xp.where(widths == 2, xp.pad(sizes[:, 1:], [(0, 0), (0, 1)]), 0)
    steps = np.arange(members.shape[1]) - windows.argmax(1)[:, None]
    is_outside = xp.append((steps < 0) | (steps >= widths), False)
    entries = np.full(len(x), -1)
    entries[members[members >= 0]] = np.flatnonzero(members >= 0)
    return is_outside[entries]


@once_per_trace
def _places(flat: Flat) -> _Places:
    """Of the curves whose operand is one variable, perhaps scaled and shifted."""
    structure, points, sets = structure_of(flat), defaultdict(list), []
    graph, columns = structure.graph, {node: j for j, node in enumerate(structure.x)}
    data = {node: k for k, node in enumerate(structure.data)}
    switches, on = flat.layout.switches, {}
    if switches.count:  # a semi-continuous value is its real column wherever that matters
        graph, values = graph.copy(), (switches.nearest > 0).astype(float).tolist()
        on = dict(zip(structure.x[switches.first :], map(graph.constant, values), strict=True))
    for node in [node for node, op in enumerate(graph.op) if op in PIECEWISE]:
        if graph.op[node] is Op.SOS:
            sets.append((graph.number[node], [columns[a] for a in graph.args[node]]))
            continue
        u, _, _, xp, _ = curve_of(graph.args[node])
        (u,) = graph.flattened(graph.substituted([u], on)) if on else [u]
        (scale, a, b), *others = graph.args[u] if graph.op[u] is Op.DOT else [(1.0, u, ONE)]
        if a in columns and b == ONE and not others:
            for place in xp:
                value = graph.values.get(place, 0.0 if place in data else np.nan)
                offset = (value - graph.number[u]) / scale
                points[columns[a]].append((data.get(place, -1), 1 / scale, offset))
    table = np.tile([-1, 0, np.nan], (flat.size, max(map(len, points.values()), default=1), 1))
    for j, own in points.items():
        table[j, : len(own)] = own
    members = np.array(list(itertools.zip_longest(*(own for _, own in sets), fillvalue=-1))).T
    widths = np.array([width for width, _ in sets])
    return _Places(table[..., 0].astype(int), table[..., 1], table[..., 2], members, widths)
