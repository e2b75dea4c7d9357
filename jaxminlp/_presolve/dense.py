"""The oracle for a model that is no scalar graph: the user's function and dense algebra."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxminlp._model.arrays import Array
from jaxminlp._model.differentiation import central_differences, hessian_mode, modes
from jaxminlp._model.flat import Flat
from jaxminlp._presolve.oracle import Linearisation, NewtonStep
from jaxminlp._presolve.space import padded


class DenseOracle(NamedTuple):
    """Implements `Evaluator`, `Relaxation` and `Propagator`, the last by tightening nothing."""

    flat: Flat
    row: Array  # (m,) as in `Sides`
    sign: Array  # (m,) zero for padding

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
        return self._stacked(x), jnp.nan_to_num(jacobian, nan=0, posinf=1e12, neginf=-1e12)

    def evaluate(self, x: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        values = jax.vmap(self._stacked, 1, 1)(x)
        return x, values[0], values[1:]

    def survey(self, x: Array, reach: Array) -> tuple[Array, Array]:
        n = self.flat.size
        values, jacobian = jax.vmap(self._with_jacobian, -1, -1)(x[:n])
        return values, jnp.max(abs(jacobian) * reach[None, :n], axis=1)

    def newton(self, system: Linearisation) -> NewtonStep:
        return jax.vmap(self._one_step, -1, -1)(system)

    def _one_step(self, system: Linearisation) -> NewtonStep:
        """JAX has no LDLᵀ, so the rows are condensed and Cholesky's failure tells the inertia."""
        n = self.flat.size
        x, stiffness, force = (a[:n] for a in (system.x, system.stiffness, system.force))
        weights = jnp.append(system.weight, system.multipliers)
        free = stiffness < jnp.inf
        values, jacobian = self._with_jacobian(x)
        slopes = (modes(self.flat) or [central_differences])[0]
        hessian = hessian_mode(self.flat)(slopes(lambda x: weights @ self._stacked(x)))(x)
        hessian = jnp.where(jnp.isfinite(hessian) & free[:, None] & free[None], hessian, 0)
        gradient, rows = weights @ jacobian, jnp.where(free[None], jacobian[1:], 0)
        pull = (system.shift - values[1:]) / system.softness
        matrix = hessian + rows.T @ (rows / system.softness[:, None])
        factor = jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(free, stiffness, 1)))
        dx = cho_solve((factor, True), jnp.where(free, force - gradient + pull @ rows, 0))
        dy = rows @ dx / system.softness - pull
        gradient, dx = (padded(a, len(system.x)) for a in (gradient, dx))
        return NewtonStep(values[0], values[1:], gradient, dx, dy, jnp.isfinite(factor).all())

    def narrow(
        self, lower: Array, upper: Array, slack: Array, cutoff: Array
    ) -> tuple[Array, Array, Array]:
        return lower, upper, jnp.zeros(lower.shape[1], bool)
