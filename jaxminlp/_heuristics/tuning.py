"""The tuned numbers of the heuristics. Work is in estimated microseconds on one core.

They were set on MINLPLib's medium and large models.
"""

FRACTIONAL = 1e-3  # nearer to a whole number counts as whole
LEAST_GAIN, LESS_VIOLATION = 1e-5, 0.95  # the share by which the objective, or to which that, falls
NOISE = 1.2  # the largest factor on a score, so that episodes differ
ROOT_ROUNDS, ROUNDS = 20, 4  # of propagation
PASS_WORK, ENTRY_WORK = 250.0, 0.03  # of a pass over the lifted model: fixed, and for each entry
PROBED_ENTRIES, PROBED_AT_ONCE = 6e5, 16  # binaries times entries: about a tenth of a second
STRONG_IMPLICATION = 0.3  # of a column's range, by which a binary must move its bound

# ---- The policy. Lists are in the order of `Rule` or of `Solver`.
RULE_PRIORS = (0.5, 1.0, 1.0, 0.7, 0.7)
SOLVER_PRIORS = (1.0, 1.0, 1.0, 0.5, 1.0, 1.5)
WHOLE_IF_INFEASIBLE = 10  # times the prior of `Rule.ALL`, while there is no feasible centre
WHOLE_WORK = (2.0, 5.0)  # what the whole master is taken to cost: times its LP, and for each entry
REWARD_BONUS, FADING = 3.0, 0.98  # on the share of the best arm; and of the record, each episode
MINOR_REWARD = 0.3  # of a gain that is no new best, or not feasible
MEMBERS, MISSES = 8, 4  # of the elite; and the budgets after which one has been tried
AT_BEST = 0.5  # of the episodes are around the best point even so
FRESH = 0.7  # of the searches of the whole model begin at the relaxation, if that may help

# ---- Budgets and sizes. A size counts the discrete columns that are free.
EPISODE_WORK, EPISODE_WORK_PER_ENTRY = 1e5, 20.0
WHOLE_BUDGETS, DIVE_BUDGETS, JUMP_BUDGETS = 3.0, 0.5, 2.0
RETRY_BUDGETS = 5.0  # a first relaxation that has failed sooner is tried from another start
FIRST_SIZES = (40, 40, 40, 10, 0, 0)
NEARBY_REALS, MANY_REALS = 4, 400  # for each free discrete column; and in a model where that pays
LEAST_SIZE, MOST_FREE, SIZE_SPREAD, GROWTH = 4, 0.8, (0.7, 1.3), 1.3
PATIENCE_GROWTH, MOST_PATIENCE = 1.5, 20  # of the whole master, each time that it is cut short
SHORT_DIVES = 0.6  # free only a few columns, and so are flips and swaps
REPAIRS = 0.6  # of the neighbourhoods of an infeasible point lie around its violated rows
RADII = (0.015, 0.21)  # around a cover, as shares of the ranges; drawn log-uniformly

# ---- Local solves
COARSE, FINE, ATTEMPTS = 1e-5, 1e-8, 4  # the accuracies of a relaxation, and of a whole point
WIDE = 1e5  # the middle of such a range tells nothing
GUIDANCE, GUIDED_BY_CENTRE = (0.0, 0.03, 0.5), 0.6  # shares of the way from a start to the guide
DOOMED_SOLVES, SHAKE = 0.3, 0.7
LOST_SHARE = 0.25  # of the fractions: if rounding loses more, the largest go up instead
DIVE_LEVELS, ROUNDING_STEPS = (4, 10), 100
UP_FROM, LEAST_UP = (0.2, 0.6), (0.0, 0.6)  # fractions to round up; and the root of the first's

# ---- The master problem
FAR, STEEPEST = 1e8, 1e7  # stands in for a missing bound; and a steeper cut is left out
MOST_EXPANDED = 255  # the widest range of an integer factor that is written in binary
TANGENT_STEPS = (0.02, 0.15)  # from the centre to further tangents, as shares of its size
PARALLEL, FLAT = 2e-3, 1e-3  # slopes within this share of each other, or of that size, are the same
PERSPECTIVES = True
TAYLOR_STEP = 1e-3  # of a range: over which a slope is taken, so that it is never vertical
PENALTY = 10.0  # times the objective, for missing an expansion by its whole size
REMEMBERED, NO_GOODS = 8, 30  # the latest points that give cuts, and that are ruled out
MASTER_ROUNDS, CANDIDATES = 4, 3  # solves in an episode, and the points of each that are completed
MASTER_GAP, PUMP_GAP = 1e-4, 0.2

# ---- HiGHS. Its work is fitted to its counts, and a round of cuts makes a few checks at the root.
SOLVE_WORK, NONZERO_WORK, PIVOT_WORK = 3e3, 0.3, 36.0
ROOT_WORK, NODE_WORK = (0.2, 3.0), 0.22  # of a check, by nonzero and by integer; of a node, by row
PIVOTS_PER_NODE, LOST_PIVOTS = 15, 50_000  # the second is charged for a hang
MILP_WORK, LEAST_ROOT_CHECKS, LEAST_NODES = 1.5e5, 25, 40  # for each of the root and the tree

# ---- Jumps
WALKERS, FIRST_WEIGHTS, TENURE, TENURE_PER_COLUMN = 8, (0.1, 1.0), 3, 0.12  # they span these ranges
JUMP_WORK = (70.0, 0.008, 0.016, 0.0004)  # of a step: fixed; by row entry, column and curvature
WEIGHT_RISE, WEIGHT_FALL = 1.1, 0.97  # at each step, of a row that is violated, and of the others
