"""Tangent planes of short Euclidean norms, which a root of a sum of squares would miss."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxminlp._relaxation.columns import Columns, Image, Sum
from jaxminlp._relaxation.functions import Power
from jaxminlp._relaxation.rounding import TINY, Array
from jaxminlp._relaxation.terms import TANGENTS, Envelope

_LONGEST = 6  # of more entries, a few planes would say little
_SHORTER = 1 - 1e-14  # than a unit vector, whatever the rounding


class Norms:
    """Terms w = |(weights·u, base)|, which lie above their product with any unit vector."""

    defines_values = False

    def __init__(self, found: list[tuple[list[int], list[float]]], first_point: int) -> None:
        columns, squares = (np.array(part).T for part in zip(*found, strict=True))
        self.values, self.operands = columns[0], columns[1:]
        self._weights = np.sqrt(squares)[..., None]  # (1 + arity, t, 1), with the base first
        self.needs = np.broadcast_to(np.array([True, False])[:, None, None], (2, len(found), 1))
        self.owners = np.repeat(np.arange(len(found)), TANGENTS)
        self.pattern, self.is_nonconvex = columns[:, self.owners].T, np.zeros(len(found), bool)
        self.points = slice(first_point, first_point + self.pattern.size)

    def _vectors(self, z: Array) -> Array:
        return self._weights * np.vstack([np.ones_like(z[None, self.values]), z[self.operands]])

    def exact(self, z: Array) -> Array:
        return np.linalg.norm(self._vectors(z), axis=0)

    def tighten(self, lower: Array, upper: Array) -> None:
        """The root and the squares do as well."""

    def first_points(self, lower: Array, upper: Array) -> Array:
        """Directions that are spread out."""
        angles = np.outer(np.arange(len(self._weights)), np.pi / 2 * np.arange(TANGENTS) + 0.1)
        vectors = np.cos(angles + np.pi / 2 * np.arange(len(angles))[:, None] ** 2)[:, None]
        return _unit(vectors * (self._weights > 0)).reshape(-1, 1)

    def points_at(self, z: Array) -> Array:
        return _unit(self._vectors(z)).reshape(-1, 1)

    def envelope(self, lower: Array, upper: Array, points: Array) -> Envelope:
        directions = points[self.points].reshape(len(self._weights), len(self.owners), -1)
        base, *slopes = _SHORTER * directions * self._weights[:, self.owners]
        return Envelope(
            np.stack([np.ones_like(base), *np.negative(slopes)], 1), base, base + np.inf
        )

    def refine(self, lower: Array, upper: Array, z: Array, points: Array, duals: Array) -> Array:
        """Turn the idle plane that points furthest away to each point; give the (t, k) depths."""
        depths, new = (
            np.fmax(self.exact(z) - z[self.values], 0),
            _unit(self._vectors(z))[:, :, None],
        )
        old = points[self.points].reshape(len(new), len(self.values), TANGENTS, -1)
        slot = np.argmin((old * new).sum(0) + 3 * (duals.reshape(old.shape[1:]) != 0), 1)
        moves = (np.arange(TANGENTS)[:, None] == slot[:, None]) & (depths > 0)[:, None]
        points[self.points] = np.where(moves, new, old).reshape(-1, z.shape[1])
        return depths


def _unit(vectors: Array) -> Array:
    scaled = np.nan_to_num(vectors / (abs(vectors).max(0) + TINY))
    return scaled / np.maximum(np.linalg.norm(scaled, axis=0), 1)


def norms_among(
    columns: Columns, is_wanted: Array
) -> Iterator[list[tuple[list[int], list[float]]]]:
    """By length: the roots and their entries, with the squares of the base and the weights."""
    found = defaultdict(list)
    for w in np.flatnonzero(is_wanted).tolist():
        match columns.definitions[w]:
            case Image(Power(0.5), s) if isinstance(total := columns.definitions[s], Sum):
                terms = [columns.definitions[j] for j in total.coefficients]
                entries = [t.operand for t in terms if isinstance(t, Image) and t[0] == Power(2.0)]
                squares = [total.offset, *total.coefficients.values()]
                if len(entries) == len(terms) <= _LONGEST and min(squares) >= 0:
                    found[len(entries)].append(([w, *entries], squares))
    yield from found.values()
