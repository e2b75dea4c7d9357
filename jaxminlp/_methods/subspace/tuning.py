"""The numbers that `Subspace` adds to the paper's."""

ISLANDS = 16, 512  # on a CPU, and enough to fill an accelerator
MEMBERS = 2**11, 2**16  # in all, so that a large model gets fewer islands, and ends sooner
FEWEST_ISLANDS = 4
PARENTS = 10  # the paper's
LEAST_MEMBERS = 64  # of an island, or more for many variables: a small one soon loses a dimension
MEMBERS_PER_VARIABLE = 12
LARGEST_ISLAND = 64  # times that; a population that no smaller size divides is one island
MEMBERS_PER_SUBSPACE = 4  # so that a step replaces at most the worse quarter
LARGEST_BLOCK = 16  # of subspaces with consecutive parents, which then fit the first cache
CALLS_PER_TILE = 3  # of the model on a CPU: fewer leave the kernels too short, more leave the cache
SIZING_MEMBERS = 64  # give the objective and the rows their scales; a median needs no more
NEW_CATEGORIES = 0.2  # of samples; copying alone never brings back one that an island lacks
PENALTY_GROWTH = 1.5  # slow enough for the members to follow the optimum as it shifts
ROUNDING = 4  # members within so many rounding errors have converged, whatever was asked
QUORUM = 0.75  # of the islands must have ended, the best among them; the rest may crawl for long
BUDGET = 500, 100  # evaluations that `run` gives a member, and more for each variable
OVERDUE_GAIN = 0.01  # past that budget only such gains count, since many active rows slow an island
