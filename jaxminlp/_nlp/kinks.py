"""Find a kink that passes through an optimum.

At a tie of ``max``, ``min`` or ``abs``, JAX averages the slopes of the two sides. Newton's method
can settle on that average, and would give a derivative that belongs to neither side.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array
from jaxminlp._model.differentiation import modes
from jaxminlp._model.flat import Flat
from jaxminlp._model.jaxprs import primitives_of
from jaxminlp._model.tracing import LIMITS, VALUES
from jaxminlp._nlp.conditions import continuous, thresholds
from jaxminlp._nlp.regularity import Optimum

_NONSMOOTH = {"abs", "clamp", "cond", "cummax", "cummin", "max", "min", "reduce_max"}
_NONSMOOTH |= {"reduce_min", "scatter-max", "scatter-min", "select_n", "sign", "sort", "top_k"}
_STENCIL = np.array([-3, -1, 1, 3])
_CLEARANCE = 10  # from a bound, in active distances: the stencil reaches 9
_STEP = 100  # a jump of the value this far above the floor for slopes is no rounding error


def kinks(
    flat: Flat, optimum: Optimum, lagrangian: Callable[[Array, Any], Array], data: list[Array]
) -> tuple[Array, list[Array]]:
    """Whether the variables lie on a kink, and masks of the entries of ``data`` that do."""
    if _NONSMOOTH.isdisjoint(p.name for p in primitives_of(flat.trace.part(VALUES + LIMITS)[0])):
        return jnp.asarray(False), [jnp.zeros(leaf.shape, bool) for leaf in data]
    newton, margin = optimum.newton, thresholds(flat.dtype).active
    conditions, columns = newton.conditions, continuous(flat)
    random = np.random.default_rng(0)
    # A bound hides whatever lies beyond it.
    is_inside = conditions.distance[flat.row_count :] > _CLEARANCE * margin
    x_size = jnp.zeros_like(newton.x).at[columns].set(jnp.where(is_inside, conditions.scales, 0))
    point = [newton.x, *data]
    sizes = [x_size, *(jnp.where(leaf == 0, 1, abs(leaf)) for leaf in data)]
    steps = [margin * s * random.uniform(1, 3, s.shape).astype(s.dtype) for s in sizes]

    def sample(in_x: Array, in_data: Array) -> tuple[list[Array], Array]:
        shares = [in_x, *[in_data] * len(data)]
        moved = [a + (t * d).astype(a.dtype) for a, d, t in zip(point, steps, shares, strict=True)]
        return modes(flat)[0](lambda z: (lagrangian(z[0], z[1:]),) * 2, has_aux=True)(moved)

    slopes, values = jax.vmap(sample)(*np.kron(np.eye(2), _STENCIL).astype(flat.dtype))
    terms = conditions.magnitudes(jnp.nan_to_num(optimum.multipliers) * conditions.norms)
    scale = jnp.sum(terms) + jnp.sum(abs(newton.hessian)) + abs(newton.values[0])

    def jumps(samples: Array, least: Array) -> Array:
        """A smooth function changes three times as much over three times the distance."""
        near, far = samples[2] - samples[1], samples[3] - samples[0]
        floor = margin * (least + abs(samples[1]))
        return abs(far - 3 * near) > jnp.maximum(abs(near) / 2, floor)

    in_x = jnp.any(jumps(slopes[0][:4], scale / x_size))
    # A param that switches the model off or on is a step, which says nothing of the others.
    is_step = jumps(values[4:], _STEP * scale)
    pairs = zip(slopes[1:], sizes[1:], strict=True)
    return in_x, [jumps(slope[4:], scale / size) & ~is_step for slope, size in pairs]
