"""The tuned numbers of the heuristics. Work is in estimated microseconds on one core."""

FRACTIONAL = 1e-4  # nearer to a whole number counts as whole
ROOT_ROUNDS, ROUNDS = 20, 4  # of propagation
PASS_WORK, ENTRY_WORK = 250.0, 0.03  # of a pass over the lifted model: fixed, and for each entry

# ---- The master problem
FAR, STEEPEST = 1e8, 1e7  # stands in for a missing bound; and a steeper cut is left out
MOST_EXPANDED = 255  # the widest range of an integer factor that is written in binary
TANGENT_STEPS = (0.02, 0.15)  # from the centre to further tangents, as shares of its size
TAYLOR_STEP = 1e-3  # of a range: over which a slope is taken, so that it is never vertical
REMEMBERED, NO_GOODS = 8, 30  # the latest points that give cuts, and that are ruled out
RADII = (0.05, 0.7)  # of a trust region, as shares of the ranges; drawn log-uniformly
MASTER_ROUNDS, CANDIDATES = 4, 3  # solves in an episode, and the points of each that are completed
MASTER_GAP = 1e-4

# ---- HiGHS
SOLVE_WORK, NONZERO_WORK, CHECK_WORK, CHECK_SIZE_WORK = 4e3, 1.0, 50.0, 0.05
ROOT_CHECK = 2
PIVOT_WORK, PIVOT_ROW_WORK = 22.0, 0.01
NODES, LEAST_CHECKS, MILP_WORK = 200, 40, 1e5

# ---- Episodes
EPISODE_WORK, EPISODE_WORK_PER_ENTRY = 1e5, 20.0  # what the size of a neighbourhood aims at
FIRST_FREE, LEAST_FREE, GROWTH = 40.0, 4.0, 1.3  # discrete columns in one
FIRST_DIVE = 10.0
LOST_SHARE = 0.25  # of the fractions: if rounding loses more, the largest go up instead
LEAST_GAIN = 1e-5  # of the objective
MEMBERS, MISSES = 8, 4  # of the elite; and the episodes without a gain after which one retires
REWARD_BONUS, FADING = 3.0, 0.85
DIVE_LEVELS, ROUNDING_STEPS = 10, 100
PUMP_ROUNDS, PUMP_FADING = 8, 0.3
WHOLE_PER_LP, WHOLE_PER_ENTRY = 2.0, 5.0
PENALTY = 10.0
WIDE = 1e5
