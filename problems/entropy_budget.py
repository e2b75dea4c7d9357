"""Share out 336 items within a budget of relative entropy, whose gradient is NaN at the optimum."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

TOTAL = 336
PRICE = np.array([3.34066667, 6.63, 9.91933333, 13.20866667, 16.498, 19.78733333])
LOG_PRIOR = np.array([-0.34113587, -2.61301062, -1.89579811, -2.86916955, -4.8875752, -6.6925799])


def divergence(x: jax.Array) -> jax.Array:
    share = x / TOTAL
    return jnp.sum(jnp.where(share > 0, share * (jnp.log(share) - LOG_PRIOR), 0))


problem = jm.Problem(
    lambda x: PRICE @ x,
    jm.Integer(0, shape=6),
    inequalities=lambda x: {"entropy": divergence(x) - 0.124},
    equalities=lambda x: {"total": jnp.sum(x) - TOTAL},
)
optimum = 1296.79866764
point = np.array([304, 14, 15, 3, 0, 0])

if __name__ == "__main__":
    print(jm.solve(problem))
