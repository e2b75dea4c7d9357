"""Generalised inverses of small dense matrices, by the sweep operator (Goodnight 1979).

LAPACK's SVD takes a batch one matrix at a time, on a GPU too. This is whole-array arithmetic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._model.arrays import Array

_NOISE = 1000  # a pivot below this many rounding errors of the largest one is not trusted
_RESIDUAL = 1e-3  # the relative error that a refined inverse may have


class Split(NamedTuple):
    """The columns of a (k, c) matrix, as a basis of its range and the rest."""

    basic: Array  # (c,)
    pseudoinverse: Array  # (c, k) gives the least-squares solution in the basic columns
    null_space: Array  # (c, c) has a null vector in each column that is not basic, and else zeros
    accurate: Array


class _Tableau(NamedTuple):
    matrix: Array
    swept: Array
    goes_on: Array


def split(matrix: Array, least: float) -> Split:
    """The basis grows until the rest lie within ``least`` of its span, in the Frobenius norm."""
    first = _split_by_gram(matrix, least)
    if _NOISE * jnp.finfo(matrix.dtype).eps <= least**2:
        return first
    # Rounding hid the shortest distances, which show once the basis is taken out of the columns.
    second = _split_by_gram(matrix @ first.null_space, least)
    further = second.pseudoinverse - second.pseudoinverse @ matrix @ first.pseudoinverse
    return Split(
        basic=first.basic | second.basic,
        pseudoinverse=first.pseudoinverse + first.null_space @ further,
        null_space=first.null_space @ second.null_space,
        accurate=first.accurate & second.accurate,
    )


def _split_by_gram(matrix: Array, least: float) -> Split:
    gram = matrix.T @ matrix
    noise = _NOISE * jnp.finfo(matrix.dtype).eps * jnp.max(gram, initial=0)
    inverse, basic = partial_inverse(gram, jnp.maximum(least**2 / max(len(gram), 1), noise))
    # The normal equations square the condition number; a step of Schulz's iteration undoes that.
    rough = inverse @ matrix.T
    rest = jnp.eye(len(gram), dtype=gram.dtype) - rough @ matrix
    left = rest @ rest
    return Split(
        basic=basic,
        pseudoinverse=rough + rest @ rough,
        null_space=jnp.where(basic[None], 0, left),
        accurate=jnp.all(~basic[None] | (abs(left) <= _RESIDUAL)),
    )


def partial_inverse(matrix: Array, floor: Array | float) -> tuple[Array, Array]:
    """The inverse of a definite block of a symmetric matrix, padded with zeros, and its mask.

    The block grows by the largest pivot, until none is above ``floor``.
    """
    index = jnp.arange(len(matrix))
    if len(matrix) == 0:
        return matrix, index < 0

    def sweep(old: _Tableau) -> _Tableau:
        diagonal = old.matrix[index, index]
        pivots = jnp.where(~old.swept & (diagonal > floor), diagonal, 0)
        place = jnp.argmax(pivots)
        pivot = pivots[place]
        chosen = (index == place) & (pivot > 0)
        row = jnp.where(chosen, -1, old.matrix[place])
        scaled = jnp.where(pivot > 0, row / pivot, 0)
        kept = jnp.where(chosen[:, None] | chosen[None], 0, old.matrix)
        return _Tableau(kept - row[:, None] * scaled[None], old.swept | chosen, pivot > 0)

    first = _Tableau(matrix, index < 0, jnp.asarray(True))
    matrix, swept, _ = jax.lax.while_loop(lambda tableau: tableau.goes_on, sweep, first)
    return jnp.where(swept[:, None] & swept[None], -matrix, 0), swept
