"""The elementwise operators, written once for NumPy (to fold constants) and for jax.numpy."""

import operator
from collections.abc import Callable
from typing import Any


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """Conditions are the numbers 0 and 1, so that every value has one type."""
    return lambda xp, *operands: test(*operands).astype(operands[0].dtype)


_COMPOSED: dict[str, Callable[..., Any]] = {
    "if": lambda xp, condition, then, otherwise: xp.where(condition != 0, then, otherwise),
    "trunc": lambda xp, a: xp.where(a < 0, xp.ceil(a), xp.floor(a)),
    "round": lambda xp, a: xp.where(a < 0, xp.ceil(a - 0.5), xp.floor(a + 0.5)),
    **{name: _truth(getattr(operator, name)) for name in ("lt", "le", "eq", "ge", "gt", "ne")},
}


def apply(xp: Any, name: str, *operands: Any) -> Any:
    """Apply an operator: one of those above, or else the function of ``xp`` with that name."""
    if name in _COMPOSED:
        return _COMPOSED[name](xp, *operands)
    return getattr(xp, name)(*operands)
