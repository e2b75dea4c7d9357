"""Value sets with gaps under a non-smooth equality: 166 of the 1,500 points are feasible."""

import jax.numpy as jnp

import jaxminlp as jm

variables = {
    "a": jm.Discrete([1, 2, 10]),
    "b": jm.Discrete([5, 6, 9, 10]),
    "c": jm.Discrete([1, 2, 3, 6, 8]),
    "d": jm.Discrete([3, 4, 6, 7, 8]),
    "e": jm.Discrete([2, 3, 4, 7, 10]),
}
problem = jm.Problem(
    lambda v: 0.0,
    variables,
    equalities=lambda v: jnp.max(jnp.array([v[name] for name in "abcd"])) - v["e"],
)
optimum = 0.0
point = {"a": 1, "b": 5, "c": 1, "d": 7, "e": 7}

if __name__ == "__main__":
    print(jm.solve(problem))
