"""The columns of a `Permutation`: categories that must all differ."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxminlp._model.arrays import Array, is_traced, namespace


class Permutations:
    """Where they lie in a vector of ``size`` columns. It is false if there are none."""

    def __init__(self, named_spans: Sequence[tuple[str, slice]], size: int) -> None:
        self._named_spans, self.spans = named_spans, [span for _, span in named_spans]
        # For each column, the first one and the length of its permutation; zero for the others.
        self.first, self.count = np.zeros((2, size), np.int32)
        for span in self.spans:
            self.first[span], self.count[span] = span.start, span.stop - span.start
        self.mask = self.count > 0
        self.columns = np.flatnonzero(self.mask).astype(np.int32)

    def __bool__(self) -> bool:
        return bool(self.spans)

    def repaired(self, x: Array, keys: Array, lower: Array, upper: Array) -> Array:
        """The (..., n) points, with each permutation in the order of its keys."""
        xp, parts, end = namespace(x, keys, lower, upper), [], 0
        for span in self.spans:
            ranks = _ranks(keys[..., span], lower[span], upper[span]).astype(x.dtype)
            is_left_out = xp.isnan(keys[..., span]).all(-1, keepdims=True)
            parts += [x[..., end : span.start], xp.where(is_left_out, np.nan, ranks)]
            end = span.stop
        return xp.concatenate([*parts, x[..., end:]], axis=-1) if parts else x

    def misfits(self, lower: Array, upper: Array) -> Array:
        """(n,) a mask that marks some column if no permutation lies within the bounds."""
        x = self.repaired(lower, lower, lower, upper)
        return self.mask & ((x < lower) | (x > upper))

    def refuse(self, subject: str) -> None:
        for name, _ in self._named_spans:
            raise ValueError(
                f"{subject} branches on relaxations, but variable {name} is a Permutation, which "
                "has none. Leave method out, or use jm.LineUp or jm.Subspace."
            )

    def require_room(self, lower: np.ndarray, upper: np.ndarray) -> None:
        for name, span in self._named_spans:
            if self.misfits(lower, upper)[span].any():
                raise ValueError(
                    f"with_bounds leaves variable {name} no value: no permutation lies within its "
                    "bounds, since too many entries compete for too few numbers. Widen them."
                )

    def has_plain_bounds(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Whether each entry is fixed or wholly free."""
        return bool(np.all((lower == upper) | (upper - lower + 1 >= self.count)))

    def require(self, x: Array, role: str, *, partial: bool = False) -> None:
        """Refuse a concrete point that holds anything else. A partial one may leave one out."""
        for name, span in () if is_traced(x) else self._named_spans:
            missing = np.setdiff1d(np.arange(len(x[span])), x[span])
            if missing.size and not (partial and np.isnan(x[span]).all()):
                raise ValueError(
                    f"{role} is not a permutation for variable {name}: it lacks {missing[0]}. "
                    f"Give each whole number from 0 to {len(x[span]) - 1} once."
                )


def _ranks(keys: Array, lower: Array, upper: Array) -> Array:
    """Each value in turn goes to the least key that leaves room for the rest within their bounds.

    So a permutation within the bounds stays as it is. Bounds that leave no room are passed.
    """
    xp, values = namespace(keys, lower, upper), np.arange(keys.shape[-1], dtype=np.int32)
    count = len(values)
    if xp is np and np.all((np.sort(keys) == values) & (lower <= keys) & (keys <= upper)):
        return keys + 0.0
    keys = xp.clip(xp.nan_to_num(keys), -1, count)
    lower, upper, each = (xp.broadcast_to(a, keys.shape) for a in (lower, upper, values))

    def place(value: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ranks, due = state  # for each value, how many of the entries left can take no later one
        is_tight = (each >= value) & (due > each - value)
        deadline = xp.min(xp.where(is_tight, each, count), axis=-1, keepdims=True)
        is_barred = (lower > value) | (upper > deadline)
        priority = xp.where(ranks < 0, xp.where(is_barred, keys + 2 * count + 2, keys), np.inf)
        is_chosen = each == xp.argmin(priority, axis=-1, keepdims=True)
        limit = xp.max(xp.where(is_chosen, upper, -1), axis=-1, keepdims=True)
        return xp.where(is_chosen, value, ranks), due - (each >= limit).astype(np.int32)

    due = xp.sum(upper[..., None] <= each[..., None, :], axis=-2, dtype=np.int32)
    state: Any = xp.full(keys.shape, -1, np.int32), due
    if xp is not np:
        return jax.lax.fori_loop(np.int32(0), np.int32(count), place, state)[0]
    for value in values:
        state = place(value, state)
    return state[0]
