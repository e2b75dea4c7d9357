"""The numbers that `LineUp` adds to the paper's. A pair is for a CPU, then an accelerator."""

FAMILIES = 500, 16_384  # half a tile of the model's calls, or enough to fill the device
REPAIRS = 32, 2048  # in a generation, at most: each costs several factorisations
REPAIR_ENTRIES = 2**15, 2**24  # in all their Jacobians, so that a large model gets fewer
FEWEST_REPAIRS = 8
LEADING_REPAIRS = 0.25  # the share that goes to the first families, which hold the answer
REPAIR_ROUNDS = 7  # one step downhill, and Newton steps enough to reach a tolerance
SHORTEST_REPAIR = 1e-4  # that step is log-uniform, from a whole width down to this share
LEAST_METRIC = 0.1  # added to each variable's random weight in a repair, so that none is frozen
GENERATIONS = 2  # that `run` allows for each contraction, since the leaders improve in about half
FEWEST_GENERATIONS = 20  # for a coarse `convergence`, which asks for next to no contractions
BRED_CHILDREN = 8  # for each family; as many families go on as have that many children in all
FEWEST_BRED = 16  # or so many, which is enough for the leaders and for boxes of every size
VANISHED = 100  # boxes within so many rounding errors make no new children
