"""Rows that integrality makes stronger: smaller big-M coefficients, and Gomory's cuts."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxminlp._relaxation.linear import LinearRows
from jaxminlp._relaxation.programs import BASIC, Programs
from jaxminlp._relaxation.rounding import Array

_FRACTIONAL = 0.02  # a cut from a value nearer to a whole number magnifies rounding too much
_MOST_SOURCES, _MOST_CUTS = 100, 50
_ERROR = 1e-13  # of the sizes of a cut's terms: far more than their rounding
_CANCELLED = 1e-11  # as for the reduced cost of a column without a bound
_SMALL = 1e-6  # of its largest coefficient; the simplex method would stumble over less
_LEAST_DEPTH, _PARALLEL = 1e-4, 0.9
_DENSE = (30, 0.25)  # the entries allowed: so many, and this share of the columns


def are_whole(matrix: sparse.csr_array, is_integer: Array) -> Array:
    """(m, 1) mask of the rows whose values are whole numbers."""
    flaws = matrix.copy()
    flaws.data = 1.0 * ((matrix.data != np.round(matrix.data)) | ~is_integer[matrix.indices])
    return flaws.sum(1)[:, None] == 0


def strengthened(rows: LinearRows, lower: Array, upper: Array, is_integer: Array) -> LinearRows:
    """For an (n, 1) box: without the rows that it implies, and with no big-M larger than needed."""
    is_whole, matrix = are_whole(rows.matrix, is_integer), rows.matrix.copy()
    low = np.where(is_whole, np.ceil(rows.lower - 1e-9), rows.lower)[:, 0]
    high = np.where(is_whole, np.floor(rows.upper + 1e-9), rows.upper)[:, 0]
    owners, places = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr)), matrix.indices
    is_kept = (low > -np.inf) & (high < np.inf)
    for sign, limit, is_one_sided in ((1, high, low == -np.inf), (-1, low, high == np.inf)):
        a = sign * matrix.data
        corner = np.where(a > 0, upper[places, 0], lower[places, 0])
        most, size = (
            np.bincount(owners, part, len(rows)) for part in (a * corner, abs(a * corner))
        )
        excess = most - sign * limit + _ERROR * (size + abs(limit)) * ~is_whole[:, 0]
        is_kept |= is_one_sided & ~(excess <= 0)
        # One step back from its corner, an integer need only make the row redundant.
        surplus = abs(a) - excess[owners]
        is_spare = is_one_sided[owners] & is_integer[places] & (excess[owners] > _SMALL * abs(a))
        change = np.where(is_spare & (surplus > _SMALL * abs(a)), np.sign(a) * surplus, 0)
        matrix.data -= sign * change
        shift = np.where(change != 0, change * corner, 0)
        margin = _ERROR * np.bincount(owners, abs(shift), len(rows)) * ~is_whole[:, 0]
        limit -= sign * (np.bincount(owners, shift, len(rows)) - margin)
    return LinearRows(matrix, low[:, None], high[:, None], rows.tolerance)[np.flatnonzero(is_kept)]


def gomory_cuts(program: Programs, z: Array, basis: Array, is_integer: Array) -> LinearRows:
    """The mixed-integer cuts of Gomory (1960), for the (n,) solution of a batch of one.

    The tableau only suggests how to add up the rows; that sum is then formed afresh.
    """
    matrix, n = program.matrix(0), len(z)
    whole = sparse.hstack([matrix, -sparse.eye_array(matrix.shape[0])], format="csc")
    basic, fractions = np.flatnonzero(basis == BASIC), abs(z - np.round(z)) * is_integer
    sources = np.flatnonzero((basic < n) & (fractions[np.minimum(basic, n - 1)] > _FRACTIONAL))
    sources = sources[np.argsort(-fractions[basic[sources]], kind="stable")[:_MOST_SOURCES]]
    try:
        weights = splu(whole[:, basic]).solve(
            1.0 * (np.arange(len(basic))[:, None] == sources), "T"
        )
    except (RuntimeError, ValueError):  # a singular basis
        return LinearRows.of([], n)
    weights[abs(weights) < _CANCELLED * abs(weights).max(0, initial=0)] = 0

    is_whole = np.vstack([is_integer[:, None], are_whole(matrix, is_integer)])
    low, high = np.vstack(program[3::2]), np.vstack(program[4::2])
    low, high = np.where(is_whole, np.ceil(low), low), np.where(is_whole, np.floor(high), high)
    level = np.append(z, matrix @ z)[:, None]
    way = np.where(
        high - level < level - low, -1, 1
    )  # each variable is origin + way·t, with t >= 0
    origin = np.where(way > 0, low, high)
    is_free, origin = np.isinf(origin), np.where(np.isinf(origin), 0, origin)
    reach = np.maximum(abs(low), abs(high))
    reach = np.where(reach < np.inf, reach, 1 + abs(origin) + abs(level))

    a, size = whole.T @ weights, abs(whole.T) @ abs(weights)
    a = np.where((abs(a) <= _CANCELLED * size) & (high - low == np.inf), 0, a)
    f0, slopes = -(a * origin).sum(0) % 1, a * way
    real = np.maximum(slopes / f0, -slopes / (1 - f0))
    gains = np.where(is_whole, np.minimum(slopes % 1 / f0, -slopes % 1 / (1 - f0)), real)
    gains = np.where((low == high) | (is_free & (gains < _CANCELLED)), 0, gains) * way
    margin = np.minimum(f0, 1 - f0)
    is_sound = (margin > _FRACTIONAL) & ~(is_free & (gains != 0)).any(0)
    limit = 1 + (gains * origin).sum(0) - _ERROR * (1 + (size * reach).sum(0)) / margin
    cuts = gains[:n] + matrix.T @ gains[n:]
    size = abs(gains[:n]) + abs(matrix.T) @ abs(gains[n:])
    limit -= _ERROR * ((size * reach[:n]).sum(0) + abs(gains * origin).sum(0))
    cuts = np.where((abs(cuts) <= _CANCELLED * size) & (high - low == np.inf)[:n], 0, cuts)
    return _chosen(cuts[:, is_sound], limit[is_sound], z, low[:n], high[:n])


def _chosen(cuts: Array, limit: Array, z: Array, lower: Array, upper: Array) -> LinearRows:
    """Of (n, k) rows that are at least their limit: deep and sparse ones, not too parallel."""
    is_small = (abs(cuts) < _SMALL * abs(cuts).max(0, initial=0)) | (lower == upper)
    most = np.where(is_small & (cuts != 0), np.maximum(cuts * lower, cuts * upper), 0)
    limit, cuts = limit - most.sum(0), np.where(is_small, 0, cuts)
    norms = np.linalg.norm(cuts, axis=0)
    limit, cuts = limit / norms, cuts / norms
    depths = limit - z @ cuts
    is_good = (depths > _LEAST_DEPTH) & ((cuts != 0).sum(0) <= np.dot(_DENSE, (1, len(z))))
    kept: list[int] = []
    for k in np.argsort(-depths, kind="stable"):
        if is_good[k] and np.all(cuts[:, k] @ cuts[:, kept] < _PARALLEL):
            kept.append(int(k))
    kept = kept[:_MOST_CUTS]
    least = limit[kept, None] - _ERROR * abs(limit[kept, None])
    return LinearRows(sparse.csr_array(cuts[:, kept].T), least, least + np.inf, 0 * least + _SMALL)
