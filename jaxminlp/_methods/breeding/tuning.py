"""The numbers of breeding. They were set on the `TUNED` landscapes of ``bench/throughput``."""

LEAST_ROUNDS = 4  # of a tournament, which is the children for each parent; fewer select too little
LEAST_SHARE = 0.1  # of either kind of child, so that it can return when the landscape changes
SHARE_RATE = 0.5  # at which the share of blends follows their share of the winners
SHIFT = 2.0  # times the last move of the mean, as in Bosman, Grahl and Thierens (2013)
RARE_MUTATION = 0.2  # while genes vary: more would blur a bowl that lies under deep ripples
SHORTEST_MUTATION = 1e-6  # of the width; about half of them reach a twentieth of it
FIXED_REAL, FIXED_WHOLE = 1e-3, 0.3  # the spread of a fixed gene: a share of its width; in steps

VIOLATING_SHARE = 0.4  # of the parents, for an active row; below a half, so equalities tighten
WEIGHT_RATE = 0.3  # of a row's weight, for each unit by which that share is missed; more oscillates
LEAST_WEIGHT = 0.3  # the largest misses of all rows cost at least this much of the spread

GAIN, INFEASIBLE_GAIN = 1e-7, 0.9  # a share of the objective's first spread; of the violation
PATIENCE = 100, 2  # generations without a gain, and more for each gene: ripples hide slow progress
FIXED_IMPATIENCE = 5  # a population of fixed genes waits so many times less
LONGEST, USUAL = (300, 20), (100, 3)  # generations, likewise: at most, and in the budget of `run`
