"""The multipliers of a result, by the quickest way that the model allows."""

from contextlib import suppress

import jax
import numpy as np

from jaxminlp._driver import report
from jaxminlp._driver.checker import CheckedPoint
from jaxminlp._expr.graph import Unsupported
from jaxminlp._kernels.compile import Clock
from jaxminlp._limits import require_dense
from jaxminlp._model.flat import Flat
from jaxminlp._model.precision import precision
from jaxminlp._model.problem import Multipliers, multipliers_of

_QUICK_DENSE = 50_000  # entries; dense multipliers then take less time than importing SciPy


def multipliers_at(
    flat: Flat, best: CheckedPoint, is_traceable: bool, clock: Clock | None
) -> Multipliers:
    found = np.full(flat.row_count, np.nan), np.full(flat.size, np.nan)
    if is_traceable and clock is not None:
        try:
            with precision(True), np.errstate(all="ignore"):
                found = _estimated(flat, best, clock)
        except (TypeError, ValueError, NotImplementedError) as error:
            report.warn(f"The multipliers are NaN, for want of the model's derivatives: {error}")
    return multipliers_of(flat, *found)


def _estimated(flat: Flat, best: CheckedPoint, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """By sparse algebra if the model is large; or else dense, and compiled if need be."""
    columns, x = int(np.sum(~flat.discrete)), flat.layout.to_natural(best.x)
    if columns == 0:
        return np.zeros(flat.row_count), np.zeros(flat.size)
    with clock.compiling():
        from jaxminlp._nlp import multipliers
        from jaxminlp._nlp.breakpoints import with_kinks_held

        flat, jacobian = with_kinks_held(flat, x), None
        if flat.size * (columns + flat.row_count) > _QUICK_DENSE:
            from jaxminlp._nlp.sparse import multipliers as sparse

            with suppress(Unsupported):
                jacobian = sparse.jacobian_of(flat, x, clock)
    if jacobian is not None:
        return sparse.estimate(flat, x, best.rows, jacobian)
    require_dense(flat.size, flat.row_count, "The fit to a dense Jacobian", "")
    if found := multipliers.estimate_on_host(flat, best.x):
        return found
    args = flat, best.x
    fit = clock.executable(flat.trace.executables, "multipliers", multipliers.estimate, *args)
    return clock.blocking(lambda: jax.device_get(fit(*args)))
