"""The routines of a model that is no scalar graph: the user's function, and dense algebra."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array
from jaxminlp._model.differentiation import central_differences, hessian_mode, modes
from jaxminlp._model.flat import Flat
from jaxminlp._presolve.oracle import KktSystem, NewtonStep
from jaxminlp._presolve.space import padded

_STEEPEST = 1e12  # stands in for an infinite slope


class DenseModel(NamedTuple):
    """Its public methods take and give the stacked rows that `oracle` describes."""

    flat: Flat
    row: Array  # (m,) as in `Sides`
    sign: Array  # (m,) zero for padding

    def values(self, x: Array) -> Array:
        return jax.vmap(self._stacked, 1, 1)(x)

    def slopes(self, inputs: Array) -> Array:
        x, reach = (part[: self.flat.size] for part in jnp.split(inputs, 2))
        values, jacobian = jax.vmap(self._with_jacobian, -1, -1)(x)
        return jnp.concatenate([values, jnp.max(abs(jacobian) * reach[None], axis=1)])

    def steps(self, inputs: Array) -> Array:
        m = len(self.row)
        sizes = KktSystem.sizes((len(inputs) - 3 * m - 3) // 4, m)
        system = KktSystem(*jnp.split(inputs, np.cumsum(sizes[:-1])))
        return jnp.vstack(jax.vmap(self._one_step, -1, -1)(system))

    def _stacked(self, x: Array) -> Array:
        """The objective on top of the residuals, at one padded point."""
        flat = self.flat
        fun, rows = flat.natural_values(x[: flat.size])
        above, below = (jnp.append(r, 0) for r in (rows - flat.row_upper, flat.row_lower - rows))
        residuals = jnp.where(self.sign > 0, above[self.row], below[self.row])
        return jnp.append(fun, jnp.where(self.sign == 0, -1, residuals))

    def _with_jacobian(self, x: Array) -> tuple[Array, Array]:
        # Forward mode keeps one row's infinite derivative out of the other rows.
        jacobian = (modes(self.flat) or [central_differences])[-1](self._stacked)(x)
        return self._stacked(x), jnp.nan_to_num(jacobian, posinf=_STEEPEST, neginf=-_STEEPEST)

    def _one_step(self, system: KktSystem) -> NewtonStep:
        """JAX has no LDLᵀ, so the rows are condensed and Cholesky's failure tells the inertia."""
        from jax.scipy.linalg import cho_solve  # slow to import

        n = self.flat.size
        x, diagonal, side = (a[:n] for a in (system.x, system.primal_diagonal, system.primal_side))
        weights = jnp.append(system.weight, system.multipliers)
        free = diagonal < jnp.inf
        values, jacobian = self._with_jacobian(x)
        slopes = (modes(self.flat) or [central_differences])[0]
        hessian = hessian_mode(self.flat)(slopes(lambda x: weights @ self._stacked(x)))(x)
        hessian = jnp.where(jnp.isfinite(hessian) & free[:, None] & free[None], hessian, 0)
        gradient, rows = weights @ jacobian, jnp.where(free[None], jacobian[1:], 0)
        condensed = (system.dual_side - values[1:]) / system.dual_diagonal
        matrix = hessian + rows.T @ (rows / system.dual_diagonal[:, None])
        factor = jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(free, diagonal, 1)))
        dx = cho_solve((factor, True), jnp.where(free, side - gradient + condensed @ rows, 0))
        dy = rows @ dx / system.dual_diagonal - condensed
        gradient, dx = (padded(a, len(system.x)) for a in (gradient, dx))
        return NewtonStep(values[0], values[1:], gradient, dx, dy, ~jnp.isfinite(factor).all())
