"""Shahriari et al. (2016), example 2: a convex problem in three reals and four binaries.

The paper gives no upper bounds on the reals; ours follow from the constraints.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm


def cost(v: dict) -> jax.Array:
    x, y = v["x"], v["y"]
    distance = jnp.sum((x - np.array([1, 2, 3])) ** 2) + jnp.sum((y[:3] - np.array([1, 2, 1])) ** 2)
    return distance - jnp.log(y[3] + 1)


def limits(v: dict) -> list:
    (x1, x2, x3), (x4, x5, x6, x7) = v["x"], v["y"]
    return [
        x1 + x2 + x3 + x4 + x5 + x6 - 5,
        x1**2 + x2**2 + x3**2 + x6**2 - 5.5,
        x1 + x4 - 1.2,
        x2 + x5 - 1.8,
        x3 + x6 - 2.5,
        x1 + x7 - 1.2,
        x2**2 + x5**2 - 1.64,
        x3**2 + x6**2 - 4.25,
        x3**2 + x5**2 - 4.64,
    ]


problem = jm.Problem(
    cost, {"x": jm.Real(0, [1.2, 1.8, 2.5]), "y": jm.Binary(shape=4)}, inequalities=limits
)
optimum = 4.579582402437
point = {"x": np.array([0.2, 0.8, np.sqrt(3.64)]), "y": np.array([1, 1, 0, 1])}

if __name__ == "__main__":
    print(jm.solve(problem))
