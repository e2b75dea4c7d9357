"""Facility layout: place rectangles of given areas in a hall so that the traffic is least.

For each pair, four binaries say which lies left of or below the other. The data are drawn from
a seed; SCIP proved the optimum of the default instance.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

LARGEST_ASPECT = 3


def build(rooms: int = 5, seed: int = 0) -> jm.Problem:
    random = np.random.RandomState(seed)
    areas = random.randint(8, 30, rooms)
    first, second = np.triu_indices(rooms, 1)
    traffic = random.randint(1, 10, len(first))
    hall = np.ceil(np.sqrt(1.2 * areas.sum()) * np.array([1.25, 0.8]))

    def cost(v: dict) -> jax.Array:
        return traffic @ jnp.sum(v["distance"], axis=1)

    def limits(v: dict) -> dict:
        centre, size = v["centre"], v["size"]
        offset = centre[first] - centre[second]
        contact = (size[first] + size[second]) / 2
        return {
            "area": areas / size[:, 0] - size[:, 1],
            "inside": [size / 2 - centre, centre + size / 2 - hall[None, :]],
            "distance": [offset - v["distance"], -offset - v["distance"]],
            "before": contact + offset - hall[None, :] * (1 - v["before"]),
            "after": contact - offset - hall[None, :] * (1 - v["after"]),
            "no_mirror_image": offset[0],
        }

    def one_side(v: dict) -> dict:
        return {"one_side": jnp.sum(v["before"] + v["after"], axis=1) - 1}

    shortest, longest = (np.sqrt(areas * LARGEST_ASPECT**power)[:, None] for power in (-1.0, 1.0))
    variables = {
        "centre": jm.Real(0, hall, shape=(rooms, 2)),
        "size": jm.Real(shortest, longest, shape=(rooms, 2)),
        "distance": jm.Real(0, hall, shape=(len(first), 2)),
        "before": jm.Binary(shape=(len(first), 2)),
        "after": jm.Binary(shape=(len(first), 2)),
    }
    return jm.Problem(cost, variables, inequalities=limits, equalities=one_side)


problem = build()
optimum = 254.6559173
centres = np.column_stack([[3.1700613, 12.6155627, 6.0721669, 8.4997746, 10.2736983], [4.5] * 5])
widths = np.array([2.5819889, 2.76887463, 3.2222222, 1.6329932, 1.91485422])
offsets = np.subtract(*centres[np.array(np.triu_indices(5, 1))])
point = {
    "centre": centres,
    "size": np.column_stack([widths, [7.7459666, 8.3066238, 9, 4.8989794, 5.7445626]]),
    "distance": abs(offsets),
    "before": 1.0 * (offsets < 0),
    "after": 1.0 * (offsets > 0),
}

if __name__ == "__main__":
    print(jm.solve(problem))
