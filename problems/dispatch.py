"""Choose which of twelve generators run in two linked areas, and at what power, in megawatts.

Each area's balance is a nonlinear equality, because of losses. The demands are ``params``, so
other scenarios reuse the compiled code. SCIP proved the optimum of the default demands.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

LEAST = np.array([[150, 100, 50, 40, 20, 10], [120, 90, 60, 30, 25, 10]])  # (area, generator)
MOST = np.array([[450, 300, 200, 130, 80, 55], [400, 320, 160, 120, 85, 50]])
STANDING_COST = np.array([[1000, 820, 560, 450, 300, 180], [960, 800, 520, 400, 330, 160]])
FUEL_COST = np.array([[16.2, 17.1, 18.4, 19.7, 22.3, 25.9], [17.3, 16.8, 19.1, 20.5, 21.8, 26.6]])
CURVATURE = 1e-3 * np.array([[4.8, 6.1, 9.5, 14, 21, 41], [5.2, 7.4, 11, 16, 19, 38]])
LOSS, LINK_LOSS, LINK_CAPACITY, RESERVE = 6e-5, 2e-4, 150, 1.1


def cost(v: dict, demand: jax.Array) -> jax.Array:
    return jnp.sum(STANDING_COST * v["on"] + FUEL_COST * v["power"] + CURVATURE * v["power"] ** 2)


def limits(v: dict, demand: jax.Array) -> dict:
    return {
        "least": LEAST * v["on"] - v["power"],
        "most": v["power"] - MOST * v["on"],
        "reserve": RESERVE * jnp.sum(demand) - jnp.sum(MOST * v["on"]),
    }


def balances(v: dict, demand: jax.Array) -> dict:
    delivered = jnp.sum(v["power"] - LOSS * v["power"] ** 2, axis=1)
    imported = np.array([-1, 1]) * v["link"] - LINK_LOSS / 2 * v["link"] ** 2
    return {"balance": delivered + imported - demand}


variables = {
    "power": jm.Real(0, MOST),
    "on": jm.Binary(shape=MOST.shape),
    "link": jm.Real(-LINK_CAPACITY, LINK_CAPACITY),
}
problem = jm.Problem(
    cost, variables, inequalities=limits, equalities=balances, params=np.array([700.0, 800.0])
)
optimum = 33148.67305
powers = np.array(
    [[418.2383557, 283.5279848, 133.7670255, 0, 0, 0], [383.1223704, 315.2808756, 0, 0, 0, 0]]
)
point = {"power": powers, "on": np.sign(powers), "link": 117.7544517}


if __name__ == "__main__":
    print(jm.solve(problem))
