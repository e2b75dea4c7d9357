"""The scenarios of one call: their params and starts, checked, as rows of a table."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.search import seed_words
from jaxminlp._model.arrays import Array, path_name
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import Problem, checked_batch, flatten
from jaxminlp._model.starts import START_ROWS, starts_of


class Rows(NamedTuple):
    """Some scenarios. The first three fields have an axis for them; the others are shared."""

    index: Array
    params: Any
    own_start: Array  # NaN where there is none
    flat: Flat  # the bounds and tolerances
    starts: Array
    key: Array


class Table:
    def __init__(self, problem: Problem, params: Any, x0: Any, tolerance: Any, seed: int) -> None:
        self.flat, self._problem = flatten(problem, tolerance), problem
        self._params = checked_batch(problem, params)
        self.size = len(jax.tree.leaves(self._params)[0])
        shared, self._own_start = _split_start(self.flat, x0, self.size)
        self._shared = self.flat, shared, seed_words(seed)

    def rows(self, index: np.ndarray, length: int) -> Rows:
        """These scenarios, and then the first of all until there are ``length``."""
        index = np.pad(index, (0, length - len(index))).astype(np.int32)
        params = jax.tree.map(lambda leaf: leaf[index], self._params)
        return Rows(index, params, self._own_start[index], *self._shared)

    def scenario(self, rows: Rows, place: Array) -> tuple[Flat, Array, Array]:
        """The problem, key and starts of one of the rows."""
        index, params, own_start = jax.tree.map(lambda leaf: leaf[place], rows[:3])
        _, model = self._problem.tree_flatten()
        problem = Problem.tree_unflatten(model, (params, rows.flat.lower, rows.flat.upper))
        flat = flatten(problem).with_tolerance(rows.flat.tolerance)
        starts = jnp.asarray(rows.starts).at[0].set(jnp.fmin(rows.starts[0], own_start))
        return flat, draws.derive(rows.key, index), starts


def _split_start(flat: Flat, x0: Any, size: int) -> tuple[Array, Array]:
    """The starts of all scenarios, and the (size, n) start of each; one of the two is NaN."""
    is_answer = hasattr(x0, "x") and hasattr(x0, "fun")
    fault = "x0 is the answer to a batch."
    if not (is_answer and np.ndim(x0.fun)):
        try:
            return starts_of(flat, x0), np.broadcast_to(np.nan, (size, flat.size))
        except ValueError as error:
            fault = str(error)
    own = _with_arrays(flat, x0.x if is_answer else x0)
    leaves = jax.tree.leaves_with_path(own)
    if not is_answer and not any(np.ndim(leaf) for _, leaf in leaves):
        raise ValueError(fault)
    for path, leaf in leaves:
        if np.shape(leaf)[:1] != (size,):
            raise ValueError(
                f"{fault} For a start in each scenario, {path_name(path, 'x0')} has shape "
                f"{np.shape(leaf)}, but every leaf needs a leading axis of {size}."
            )
    if flat.layout.permutations:  # which a traced start cannot check
        for i in range(size):
            starts_of(flat, jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], own))
    points = jax.jit(jax.vmap(lambda point: starts_of(flat, point)[0]))(own)
    return np.full((START_ROWS, flat.size), np.nan), np.asarray(points)


def _with_arrays(flat: Flat, point: Any) -> Any:
    """With an array for each list of numbers that stands in the place of one variable."""
    variables = flat.layout.treedef.unflatten(flat.layout.blocks)
    paths = {
        path for path, block in jax.tree.leaves_with_path(variables) if block.catalogue is None
    }

    def is_numbers(path: Any, node: Any) -> bool:
        try:
            return path in paths and np.asarray(node).dtype.kind in "biuf"
        except ValueError:  # ragged
            return False

    return jax.tree.map_with_path(
        lambda _, leaf: np.asarray(leaf), point, is_leaf=is_numbers, is_leaf_takes_path=True
    )
