"""`SearchSpace`, and the values that a user tells in place of a model's."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import Problem
from jaxminlp._options import require_count

Counts = int | Mapping[str, int]
KINDS = "inequalities", "equalities"
_ROUNDING = 1e-6  # a candidate that has been through float32 is still inside its bounds
_OFF_WHOLE = 1e-3  # and still a member of its value set, whose gaps may be small beside its values


@jax.tree_util.register_pytree_node_class
class SearchSpace:
    """A problem without functions, for ``init``, ``ask``, ``tell`` and ``best``.

    Args:
        variables: as in `Problem`.
        inequalities: how many values that must be <= 0 are told for each candidate, or a dict of
            such counts by name.
        equalities: the same for values that must be 0.
        sense: ``"min"`` or ``"max"``.
    """

    def __init__(
        self,
        variables: Any,
        *,
        inequalities: Counts = 0,
        equalities: Counts = 0,
        sense: str = "min",
    ) -> None:
        self._problem = Problem(
            lambda _: np.nan,
            variables,
            inequalities=_unknown_rows("inequalities", inequalities),
            equalities=_unknown_rows("equalities", equalities),
            sense=sense,
        )

    def __repr__(self) -> str:
        return repr(self._problem).replace("Problem", "SearchSpace")

    def tree_flatten(self) -> tuple[tuple[Problem], None]:
        return (self._problem,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "SearchSpace":
        space = object.__new__(cls)
        (space._problem,) = children
        return space


def _unknown_rows(kind: str, counts: Counts) -> Callable[[Any], Any] | None:
    def rows(name: str, count: Any) -> np.ndarray:
        require_count(name, count, least=0)
        return np.full(count, np.nan)

    if isinstance(counts, Mapping):
        leaves: Any = {name: rows(f"{kind}[{name!r}]", count) for name, count in counts.items()}
    else:
        leaves = rows(kind, counts)
    return (lambda _: leaves) if len(leaves) else None


def told_array(name: str, value: Any, count: int, shape: tuple[int, ...] = ()) -> Array:
    """(size, count) numbers, from an array or lists that have ``shape`` for each candidate."""
    wanted = f"Give numbers of shape {(count, *shape)}, in the order of the {count} candidates."
    try:
        array = value if isinstance(value, jax.Array) else namespace(value).asarray(value)
        if array.dtype.kind not in "iuO" and not jnp.issubdtype(array.dtype, np.floating):
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} is {value!r:.80}, not an array of numbers. {wanted}") from None
    found, declared = ([n for n in axes if n != 1] for axes in (array.shape[1:], shape))
    if array.shape[:1] != (count,) or found != declared:
        raise ValueError(f"{name} has shape {array.shape}. {wanted}")
    return array.reshape(count, -1).T


def told_rows(flat: Flat, count: int, given: tuple[Any, Any], *, required: bool) -> list[Array]:
    """(size, count) values for each leaf of the constraints; None for those that are not told."""
    blocks, rows = iter(flat.trace.rows.blocks), []
    for kind, declared, tree in zip(KINDS, flat.trace.rows.treedef.children(), given, strict=True):
        own = [next(blocks) for _ in range(declared.num_leaves)]
        if tree is None and not (own and required):
            rows += [None] * len(own)
            continue
        if not own:
            raise ValueError(
                f"tell got {kind}, but the problem has none. Declare how many a candidate has, as "
                f"in jm.SearchSpace(variables, {kind}=2)."
            )
        try:
            if tree is None:
                raise ValueError
            leaves = declared.flatten_up_to(tree)
        except (TypeError, ValueError):
            shapes = declared.unflatten([(count, *block.shape) for block in own])
            raise ValueError(
                f"tell got {kind}={tree!r:.80}, but the problem declares {[b.name for b in own]}. "
                f"Give {kind}= arrays of the shapes {shapes}."
            ) from None
        if any(block.limit_signs for block in own):
            flat.trace.rows.require_no_limit_rows(f"tell({kind}=...)")
        rows += [told_array(b.name, v, count, b.shape) for b, v in zip(own, leaves, strict=True)]
    return rows


def require_batch(candidates: Any, count: int) -> None:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(candidates)]
    if not shapes or any(shape[:1] != (count,) for shape in shapes):
        raise ValueError(
            f"candidates holds arrays of the shapes {shapes[:8]}, but each must have a first axis "
            f"of {count}. Tell all the candidates that ask gave, with NaN as the fun of any that "
            "you did not evaluate."
        )


def points_of(flat: Flat, candidates: Any) -> tuple[Array, Array]:
    """The (n, count) nearest points of the domain, and whether each candidate was one."""

    def one(candidate: Any) -> tuple[Array, Array]:
        x = flat.layout.to_index(flat.layout.flatten(candidate, "A candidate").astype(flat.dtype))
        point = flat.project(x)
        slack = jnp.where(flat.discrete, _OFF_WHOLE, _ROUNDING * abs(point))
        return point, jnp.all(abs(point - x) <= slack)

    return jax.vmap(one, 0, -1)(candidates)
