"""The tuned numbers of `pareto`. Distances are in units of each objective's range on the front."""

# ---- The archive
DENSITY, LEAST_DENSE, MOST_EXTRA = 8, 200, 1500  # its points for each wanted one, within limits
ROOM = 2  # it is thinned to that number once it holds so many times more
COARSENING = 1.5  # at least, of the grid that thins it, until few enough cells are taken
BLOCK = 128  # points whose distances to all others stay in the processor's cache
EQUAL = 1e-8  # objectives are compared no finer; a flat end may be missed by the root of this
NUDGE, ROUNDING = 1e-6, 1e-12  # a grain is what such a change of x does, or this share of a value
COARSEST_GRAIN = 1e-5  # of an objective's spread over the domain; a root's slope is endless
SAME_GRAINS, LEAST_GRAINS = 4, 16  # points so near are one; so small a range gives no unit
PROBED = 64  # points at which the grain is measured

# ---- The population
BATCH = 512  # families, and the points of any one call of the model
GENERATIONS, GENERATIONS_PER_COLUMN, MOST_GENERATIONS = 40, 6, 400  # of the first cycle
BRED_SHARE = 0.3  # of what is left of max_evaluations, so that some remain for local solves
FROM_ARCHIVE = 0.5  # of the parents
CROSSED, MIXED, SWAPPED = 0.35, 0.35, 0.1  # of the children; the rest only mutate
MUTATED, SHORTEST_STRIDE = 0.5, 1e-3  # of the crossed and mixed ones; a share of the domain
AT_ONCE = 2**15  # so few points are all tried before any is bred
MOST_ENUMERATED = 2**26  # points times the model's size

# ---- Subproblems
AUGMENTATION = 1e-5  # the weight of the objectives' sum, which rules out weakly dominated points
IGNORED = 100.0  # a reference so far out frees an objective
ROW_TOLERANCE = 1e-9  # far below the augmentation, which it would otherwise drown
POLISH_EVALUATIONS = 25  # enough for the solve from the start, and for little more
TREE_EVALUATIONS, TREE_EVALUATIONS_PER_CHOICE = 150, 30
WHOLE_SEARCH_FACTOR = 8  # on these, where a subproblem takes all the lanes
LEAST_BATCH, MOST_BATCH = 32, 256
SPLIT = 0.45  # of the way to a neighbour; short of half, so that each side of a gap has a try
OUTWARD = 0.05  # beyond a point on the rim

# ---- Cycles
STILL = 1e-4  # a polished point that its tree would move by less stays, and so does the selection
GAIN = 1e-3  # a cycle that improves no point by so much has stalled
SETTLED = 2  # the ends are solved again if they change a unit by this factor
END_ROUNDS, GAP_ROUNDS, SELECTIONS = 4, 40, 5  # at most, in a cycle
CYCLES = 6  # at most, without a limit
GROWTH, MOST_GROWTH = 2, 64  # of generations and trees, from cycle to cycle and in all

# ---- The selection
TIE = 1e-6  # within which several points are the end of an objective
REPULSION, SWEEPS = 6, 8  # the power of the Riesz energy, and the passes that lower it
CONTACT = 0.1  # of their spacing; nearer points repel no harder, which keeps the sums exact
CURVE_SLACK = 1.02  # a front is a curve if a path through it is no longer than this allows
