"""The array nodes of a model as one function, with JAX's derivatives, for one point at a time.

No two nodes share an operand's place or a result. So one direction serves an operand of each node.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._expr.graph import Unsupported
from jaxminlp._kernels.compile import Clock
from jaxminlp._model.arrays import Array
from jaxminlp._model.differentiation import Mode, central_differences
from jaxminlp._model.flat import Flat
from jaxminlp._model.precision import precision
from jaxminlp._presolve.reading.arrays import ArrayNode
from jaxminlp._presolve.reading.partition import is_quadratic
from jaxminlp._presolve.work import operations_of

_BLOCK = 16  # columns of the Hessian from one call, so that fixed operands cost nothing
_MOST_ENTRIES = 2_000_000  # a node with a larger Hessian is only linearised
_CALL_WORK, _OPERATION_WORK, _DIRECTION_WORK = 30.0, 0.003, 0.0006  # estimated microseconds


class ArrayOracle:
    """Each function is compiled when it is first needed.

    Attributes:
        operands, results: the nodes of the graph, of all array nodes in turn.
        entries: (2, k) the result and the operand of each entry of the Jacobian.
        pairs: (2, k) the two operands of each entry of the Hessian's upper triangle.
        work: of the values.
    """

    def __init__(self, nodes: Sequence[ArrayNode], flat: Flat, clock: Clock) -> None:
        self._codes, self._flat, self._clock = [node.code for node in nodes], flat, clock
        self.is_discrete = flat.discrete
        self.operands = [a for node in nodes for a in node.operands]
        self.results = [a for node in nodes for a in node.results]
        self._counts = np.array([(len(node.results), len(node.operands)) for node in nodes]).T
        # The rank of each result in its node, and that of each operand.
        self._ranks = [np.concatenate(list(map(np.arange, counts))) for counts in self._counts]
        if np.sum(self._counts.prod(0)) > _MOST_ENTRIES:
            raise Unsupported("its derivatives are too dense")
        self._is_curved = np.repeat(self._counts[1] ** 2 <= _MOST_ENTRIES, self._counts[1])
        blocks = list(zip(self._counts.T, (self._counts.cumsum(1) - self._counts).T, strict=True))
        self.entries = np.hstack([np.indices(n).reshape(2, -1) + at[:, None] for n, at in blocks])
        self.pairs = np.hstack(
            [np.triu_indices(n[1] * self._is_curved[at[1]]) + at[1] for n, at in blocks]
        )
        self._block = int(min(_BLOCK, self._counts[1].max()))
        self._prefers_reverse = 2 * self._counts[0].max() < self._counts[1].max()
        self._is_form = all(len(n.results) == 1 and is_quadratic(n.code.steps) for n in nodes)
        constants = [
            [np.asarray(a.constant, a.aval.dtype) for a in code.large_constants]
            for code in self._codes
        ]
        with precision(flat.dtype == np.float64):
            self._data = jax.device_put((flat.data, constants))
        self._operations = operations_of([s.equation for code in self._codes for s in code.steps])
        self.work = _CALL_WORK + _OPERATION_WORK * self._operations

    def values(self, operands: np.ndarray) -> np.ndarray:
        return self._call(self._values, [()], operands)

    def jacobian(self, operands: np.ndarray) -> np.ndarray:
        exact = [jax.jacrev, jax.jacfwd][:: 1 if self._prefers_reverse else -1]
        return self._call(self._jacobian, [(m,) for m in (*exact, central_differences)], operands)

    def hessian(self, operands: np.ndarray, weights: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Of the weighted sum of the results; right for the pairs of operands that are ``free``."""
        if self._is_form:
            return self._forms * np.repeat(weights, self._counts[1])[self.pairs[0]]
        return self._in_blocks(operands, weights, free)

    @functools.cached_property
    def _forms(self) -> np.ndarray:
        """The Hessians, if each node is one quadratic function."""
        ones = np.ones(len(self.operands))
        return self._in_blocks(0 * ones, np.ones(len(self.results)), ones > 0)

    def _in_blocks(self, operands: np.ndarray, weights: np.ndarray, free: np.ndarray) -> np.ndarray:
        forward, rough = jax.jacfwd, central_differences
        modes = [(forward, jax.jacrev), (forward, forward), (rough, jax.jacrev), (rough, rough)]
        ranks = self._ranks_among(free)
        blocks = [np.zeros((len(operands), 0))]
        for first in range(0, ranks.max() + 1, self._block):
            places = np.where((first <= ranks) & (ranks < first + self._block), ranks - first, -1)
            blocks.append(self._call(self._hessian, modes, operands, weights, places))
        return np.hstack([*blocks, 0 * operands[:, None]])[self.pairs[0], ranks[self.pairs[1]]]

    def derivatives_work(self, free: np.ndarray) -> float:
        calls = 0 if self._is_form else self._ranks_among(free).max() // self._block + 1
        directions = self._counts.max(1).min() + 3 * calls * self._block
        return float(2 * (1 + calls) * self.work + _DIRECTION_WORK * self._operations * directions)

    def _ranks_among(self, free: np.ndarray) -> np.ndarray:
        """Of each operand among the free ones of its node; -1 for the others."""
        free = free & self._is_curved
        before = np.cumsum(free) - free
        return np.where(free, before - before[np.arange(len(free)) - self._ranks[1]], -1)

    def _values(self, data: Any, operands: Array) -> Array:
        parts = jnp.split(operands, np.cumsum(self._counts[1])[:-1])
        return jnp.concatenate(
            [
                code(a, [*data[0], *own])
                for code, a, own in zip(self._codes, parts, data[1], strict=True)
            ]
        )

    def _jacobian(self, mode: Mode, data: Any, operands: Array) -> Array:
        (results, own), (rows, columns) = self._ranks, self.entries
        if mode is jax.jacrev:
            zeros = jnp.zeros(results.max() + 1)
            found = mode(lambda a: zeros.at[results].add(self._values(data, a)))(operands)
            return found[results[rows], columns]
        found = mode(lambda move: self._values(data, operands + move[own]))(
            jnp.zeros(own.max() + 1)
        )
        return found[rows, own[columns]]

    def _hessian(
        self, outer: Mode, inner: Mode, data: Any, operands: Array, weights: Array, places: Array
    ) -> Array:
        slopes = inner(lambda a: weights @ self._values(data, a))
        moved = outer(lambda move: slopes(operands + jnp.append(move, 0)[places]))
        return moved(jnp.zeros(self._block))

    def _call(self, function: Callable[..., Array], modes: list[Any], *args: Array) -> np.ndarray:
        """With the first modes that JAX can apply: a loop may lack one, and a callback both."""
        flat = self._flat
        args = (self._data, *(a.astype(flat.dtype) if a.dtype.kind == "f" else a for a in args))

        def with_modes(own: tuple[Mode, ...]) -> Any:
            with precision(flat.dtype == np.float64):
                return self._clock.executable({}, 0, functools.partial(function, *own), *args)

        def compiled() -> Any:
            for own in modes[:-1]:
                with contextlib.suppress(TypeError, ValueError, NotImplementedError):
                    return with_modes(own)
            return with_modes(modes[-1])

        key = (ArrayOracle, function.__name__, jax.default_device.value)
        executable = self._clock.once(flat.trace.executables, key, compiled)
        with jax.enable_x64(flat.dtype == np.float64):
            return np.asarray(executable(*args), float)
