"""`LinearPart`: which lifted rows a master problem takes, and which it approximates."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxminlp._relaxation.analysis import Analysis
from jaxminlp._relaxation.columns import Definition, Linear, Product, operands_of
from jaxminlp._relaxation.linear import LinearRows
from jaxminlp._relaxation.rounding import Array


class LinearPart(NamedTuple):
    """A convex row with a product, such as a perspective, is better told by its gradients."""

    cut_sides: Array  # for the objective and each row, the sign of its gradient cuts; or 0
    rows: LinearRows  # those that the cuts do not replace
    is_used: Array  # a mask of the columns that those rows, and an objective without cuts, need
    in_nonconvex_row: Array  # a mask of the columns


def linear_part(analysis: Analysis) -> LinearPart:
    lifted, structure, (sides, is_convex) = analysis.lifted, analysis.structure, analysis.curvature
    definitions, is_equality = (
        lifted.columns.definitions,
        np.append(False, structure.sides.equality),
    )
    first = len(lifted.rows) - len(structure.residuals)
    own = [lifted.objective, *(row.coefficients for row in lifted.columns.rows[first:])]
    has_product: list[bool] = []
    for definition in definitions:
        inherits = any(has_product[k] for k in operands_of(definition))
        has_product.append(inherits or isinstance(definition, Product))
    cut_sides = sides * [any(has_product[j] for j in linear) for linear in own]
    # Only gradients tell anything of array code, so it is taken to be convex.
    is_array = np.isin([structure.fun, *structure.residuals], list(structure.after_arrays))
    cut_sides[is_array & ~is_equality] = 1
    is_two_sided = is_equality & (not is_convex)
    is_lifted = (cut_sides == 0) | is_two_sided
    is_used, in_nonconvex_row = (
        _below(definitions, list(compress(own, which)), lifted.variables)
        for which in (is_lifted, (sides == 0) | is_two_sided)
    )
    is_kept = (abs(lifted.rows.matrix) @ ~is_used == 0) & np.append(
        np.ones(first, bool), is_lifted[1:]
    )
    return LinearPart(cut_sides, lifted.rows[np.flatnonzero(is_kept)], is_used, in_nonconvex_row)


def _below(definitions: list[Definition], rows: list[Linear], variables: int) -> Array:
    """A mask of the variables, of the columns in some rows, and of all that define those."""
    found = set(range(variables)).union(*rows)
    for j in reversed(range(variables, len(definitions))):
        if j in found:
            found.update(operands_of(definitions[j]))
    return np.isin(np.arange(len(definitions)), list(found))


def implied_integers(rows: LinearRows, is_integer: Array) -> Array:
    """A mask of the integers, and of the columns that an equality makes a whole sum of them."""
    matrix = rows.matrix[np.flatnonzero((rows.lower == rows.upper) & (rows.lower % 1 == 0))].tocoo()
    is_real = ~is_integer[matrix.col]
    flaws = np.where(is_real, 1 + (abs(matrix.data) != 1), 2 * (matrix.data % 1 != 0))
    is_implied = is_real & (np.bincount(matrix.row, flaws)[matrix.row] == 1)
    return is_integer | np.isin(np.arange(len(is_integer)), matrix.col[is_implied])


def switches_of(
    rows: LinearRows, definitions: list[Definition], lower: Array, is_binary: Array, known: range
) -> Array:
    """For each column, a binary whose 0 puts it where it is at the origin; or else -1.

    The ``known`` ones are those of semi-continuous variables.
    """
    switches, is_pair = np.full(len(lower), -1), np.diff(rows.matrix.indptr) == 2
    for sign, limit in ((1, rows.upper), (-1, rows.lower)):
        pairs = sign * rows.matrix[np.flatnonzero(is_pair & (limit[:, 0] == 0))]
        a, columns = pairs.data.reshape(-1, 2), pairs.indices.reshape(-1, 2)
        switched, switch = np.where(a[:, 0] > 0, columns.T, columns.T[::-1])
        holds = (a.prod(1) < 0) & (lower[switched] == 0) & is_binary[switch]
        switches[switched[holds]] = switch[holds]
    for j, definition in enumerate(definitions):
        if operands := {switches[k] for k in operands_of(definition)}:
            switches[j] = operands.pop() if len(operands) == 1 else -1
        if isinstance(definition, Product) and (own := [k for k in definition if k in known]):
            switches[j] = own[0]
    return switches
