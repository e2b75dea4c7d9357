"""The hybrid's tuned numbers. They were set on MINLPLib's small and medium models.

Work is in estimated microseconds on one core. A pair of chances is often two cuts of one draw.
"""

from jaxminlp._nlp.barrier import ByPrecision

# ---- Widths
CPU_LANES, ACCELERATOR_LANES = 32, 2048  # one row of the interpreter; enough to keep a GPU busy
FAMILIES_PER_LANE = 2  # a smaller population loses its spread too soon

# ---- `run`, whose scenarios are many and small
RUN_ENUMERATION = 2**15  # the most points that it tries one by one
RUN_STEPS = (12, 3, 1)  # of its default budget: at least, for each discrete column, and for each
RUN_EVALUATIONS_PER_STEP = (300, 1000)  # where the tree does most, and where it does not
RUN_TURN = 100.0  # a step or so, since it may end after each turn
RUN_LULL = 0.2  # of its work without a gain ends it, once the tree has been searched through

# ---- A batch of scenarios, each in one lane. Effort counts iterations, rounds and launches.
LEAST_BATCH = 16  # fewer would leave most lanes empty, and so each gets all of them in turn
MOST_SCENARIO_LANES, LANE_MEMORY = 2**15, 2**29  # on an accelerator; the numbers that they may hold
LANE_STEP = (2, 6)  # rounds, and iterations
LANE_DEPTH_PER_CHOICE, LANE_DEPTHS = 4, (16, 64)  # of its queue of nodes
LANE_TREE_SHARE = 0.7  # of the budget, after which the main tree gives way to neighbourhoods
LANE_EFFORT_PER_EVALUATION = 3  # ends a search whose nodes propagation empties
LANE_SOLVES = 8  # in one neighbourhood
LANE_NEW_TREE = 0.3  # of the episodes, if most solves are in doubt
LANE_FRESH, LANE_MUST_IMPROVE = 0.3, 0.6  # of the others: from a new start, and with a cutoff
LANE_RETRY = 0.8  # of the episodes, while the best point by the tapes stands refused
LANE_PATIENCE, LANE_PATIENCE_PER_COLUMN, LANE_WAIT_PER_EFFORT = 300, 40, 1.0
DOUBT = 5  # times the share of the solves that are in doubt, gives the share of the patience
LEAST_SOLVES = 10  # so many tests of convexity seldom all miss a second basin

# ---- The policy. Shares are those of enumeration, the tree, tabu search and the population.
ONLY_ENUMERATION = (1.0, 0.0, 0.0, 0.0)
SHARES_IF_CONVEX = (0.0, 1.0, 0.05, 0.05)
SHARES_IF_DISCRETE = (0.0, 0.95, 1.0, 0.08)  # tabu search starts, as it needs no derivatives
SHARES_IF_RUGGED = (0.0, 1.0, 0.7, 0.5)  # no rows, or no graph: local solves gain less there
SHARES_IF_BRED = (0.0, 1.0, 0.3, 4.0)  # and of many variables, or on a wide device
SHARES_IF_NEARLY_DISCRETE = (0.0, 1.0, 0.5, 0.04)
SHARES_OTHERWISE = (0.0, 1.0, 0.07, 0.04)
FEW_REALS = 0.1  # of the genes, in a model that is nearly discrete
ENUMERATION_SHARE, HURRIED_ENUMERATION = 0.5, 10.0  # the second multiplies it at each lull
QUICK_ENUMERATION = 1e4  # nothing else runs beside one of this much work
AWAITED_ENUMERATION = 4e6  # a run does not stall before one of this much has ended
LONGEST_ENUMERATION = 3e7
LONGEST_WAIT = 8 * AWAITED_ENUMERATION  # in case the estimate was far too low
WHOLE_ENUMERATION = 1e6  # points; so few are tried without presolve if that would cost the proof
SHORTEST_TURN, LONGEST_TURN, TURN_SHARE = 3e3, 2e5, 0.25  # a turn is this share of the work so far
QUICK_NODES, QUICK_STEPS = 3000, 8  # a graph so small takes so many steps before one is timed
HEAD_START = 5e3  # a stage with a small share starts late, so an easy model never waits for it
RECENT_GAIN_BONUS = 0.7  # on the share of a stage that has just gained
NEVER_FEASIBLE_SHARE = 0.25  # of its share, for a stage that alone has found nothing feasible
WORK_ROUNDING = 1e-6  # more than float32 loses of a count of work
BLAME_WORK = 3e4  # after presolve has proved infeasibility, to find the rows to blame

# A search has stalled after its patience, plus twice the work that led to its last gain.
PATIENCE, PATIENCE_PER_COLUMN, PATIENT_STEPS = 1e5, 1.5e4, 60  # the steps are of every stage
MOST_PATIENT_COLUMNS, STEPS_PER_EPISODE = 500, 6
WAIT_PER_WORK, MOST_PATIENCES = 2, 8
UNFINISHED_PATIENCES = 5  # without a feasible point, or while a convex model awaits its proof
LULL = 0.3  # of a stall
GAIN, INFEASIBLE_GAIN = 1e-6, 0.8  # the share by which the objective, or to which violation, falls

# ---- The heuristics' share of `solve`. A model's size is its columns and its terms.
HEURISTICS_SHARE, RUGGED_HEURISTICS_SHARE, LEADING_HEURISTICS_SHARE = 1.0, 0.1, 2.0
HEURISTICS_DELAY = 5e5  # of the lanes' work, which settles most small models without HiGHS
LEADING_SIZE, RUGGED_LEADING_SIZE = 3000, 30_000  # from here on they come before the lanes
NEWTON_TERMS_PER_SIZE = 60  # a dense Hessian makes the tapes of a small model slow to build
LEADING_COLUMNS = 100  # or from here on, if there are rows and choices
# The lanes then wait, for much longer than their set-up takes, which grows with the factors' fill.
LANES_WAIT, WAIT_PER_SQUARED_SIZE = 1.5e6, 0.7
EARLY_OPENING = 3  # at a stall they begin anyway, unless they had to wait so many times longer
LARGEST_FOR_LANES = 20_000  # beyond it their set-up and memory outweigh all that they find

# ---- Proofs
PROOF_GAP = 2e-6
CUTOFF_GAP = ByPrecision(1e-6, 1e-5)  # a node must promise this much; below the proof's gap
CLEAR_MISS = 1e3  # tolerances; a nearer miss may be mended by a real column that is off its row
COMPUTED_ULPS = 16  # of its largest term, by which a row may miss that a column was computed from
GROSS_MISMATCH, MISMATCHES = 100, 5  # tolerances, and points: after these the tapes are given up
RUNAWAY = 1e15  # a solve that ends beyond this has found no minimum, only the end of the floats

# ---- The proof's share of `solve`
PROOF_DELAY, PROOF_DELAY_PER_TERM = 6e4, 30  # of search, before it is set up
PROOF_LULL, LONGEST_DELAY = 0.25, 5.4e5  # it waits for this share of a stall, but not for ever
FIRST_CREDIT = 3e4
LEAST_PROOF_SHARE, PROOF_SHARE = 0.15, 8.0  # of the search's work; the second once that has stalled
LONGEST_RAMP = 2e6  # without a gain, after which the second is reached in any case
FORESEEABLE_WORK = 2e7  # a proof that is further off gets less of the second
LEAST_PROOF, AWAITED_PROOF = 5e5, 5e6  # that a stalled run spends on it: in any case, and at most
MOST_GROWTH = 1e3  # of its work, that a gap which does not move is taken to mean
CUTOFF_IN_GAP = 0.9
CHECK_WORK = 200.0  # of checking a point on the host
PROOF_STARTS = 4  # relaxed solutions of a step that the search gets as seeds
POLISHING_STEPS = 6  # of the tree after its last gain, before a proof may end the run

# ---- Random points
NARROW_RANGE = 1e3  # is always sampled whole; a wider one in half of the lanes
WIDEST_RANGE = 1e15  # users write larger numbers for "no bound"
LEAST_SPAN, COMMON_SPAN = 3, 30  # of the other lanes, whose spans have a heavy tail beyond these
SPARSE_LANES = 0.25  # in which many counts are zero, since good points often are sparse
LEAST_LARGE_MOVE, LARGE_MOVE_PER_SIZE = 10, 4  # in a wide range

# ---- The tree
TREE_SHARE, CONVEX_TREE_SHARE = 0.45, 0.9  # of the lanes, for the main tree
POOL_DEPTHS = ((16, 16), (128, 128), (1024, 64))  # nodes for each lane, up to so many columns
LEAST_POOL_DEPTH = 8
MOST_DENSE = 3e7  # entries in the Jacobians and Hessians of all lanes; about 2 GiB at work
SLOWEST_DENSE = 1e5  # the work of an iteration; a step of slower ones would overrun a time limit
STACK = 8  # open nodes that a lane remembers in a neighbourhood
ITERATIONS, WAITING_SHARE = 7, 0.6  # a step ends when this share of lanes has waited for so many
MOST_ROUNDS, STEADY_ROUNDS = 24, 3  # of finding nodes in a step: on a CPU, and on an accelerator
ROUND_PAYOFF = 2  # a round must put lanes to work for this many times its own cost
ROUNDS_FOR_A_NODE = 4  # of propagation
SLACK_SHARE, SLACK = 0.01, ByPrecision(1e-11, 1e-6)  # of a row in propagation: the smaller counts
ITERATION_LINES = (250, 75, 105)  # instructions of an iteration: fixed, by column and by row
ROUND_LINES = (2500, 330)  # of a round: fixed, and by column
STEP_ITERATIONS = 1.5  # what starting and settling the solves cost

COLD, WARM = 0.1, 0.04  # first barriers: far from the answer, and for a child at its parent's
NEARBY, ROUNDED, REFINED = 1e-3, 1e-4, 1e-6  # and ever nearer: to stay in a start's own basin
LEAF_ACCURACY, NODE_ACCURACY = 1e-9, 1e-6
TREE_COARSE, NEIGHBOURHOOD_COARSE = 1e-4, 1e-3
ITERATION_LIMIT, CHILD_ITERATION_LIMIT = 40, 25  # a slow child is most likely infeasible
TREE_RETRIES = 2  # of a failed solve: from where it ended, and then from elsewhere
THIN, CERTIFIED_THIN, ULP_THIN = ByPrecision(1e-7, 1e-4), 1e-10, ByPrecision(1e-12, 1e-6)
EASING, LEAST_EASING = 0.1, 1e-3  # of an implied bound: shares of its width, and of its unit
PRICE_MARGIN, PRICE_FLOOR, WHOLE_MARGIN = 1.01, 1e-5, 1e-3  # keep reduced-cost fixing safe

FRACTIONAL, REVISITED_FRACTIONAL = 1e-2, 1e-4  # nearer to a whole number counts as whole
TREE_NOISE, DIVE_NOISE = 0.01, 2.0  # on branching scores: to break ties, and to vary the dives
ROUNDING_UP = 0.3  # of the dives, which round the largest fraction up: it propagates furthest
TREE_UP_FROM, DIVE_UP_FROM = (0.2, 0.6), (0.1, 0.8)  # the range of fractions from which to go up

KEPT_PER_LANE = 0.5  # open nodes that an island never gives away: they would only wait in transit
MOST_GIVEN_PER_LANE = 4  # in a round; each node for every lane costs a call

# ---- Neighbourhoods
SOLVES, EMPTY_NODE = 20, 0.25  # the budget of one, and what a node that propagation empties costs
ELITE_PER_LANE, LEAST_ELITE, RETIRED_PER_MEMBER = 0.25, 16, 8
ELITE_USES, USES_PER_CHOICE, WAITING_USE = 50, 4, 0.02  # solves after which a member retires
SAME_OBJECTIVE = 1e-6
AT_BEST = 0.2  # of the searches are around the incumbent
CROSSOVER, CONTRAST = 0.6, 0.75  # above these, contrast is with a member, and frees what differs
FRESH_WITH_ELITE, FRESH_WITH_BEST, FRESH_WITH_NOTHING = 0.1, 0.25, 0.7  # searches from new starts
MUST_IMPROVE = 0.6  # must beat their centre; the others only have to earn a place in the elite
HASTY, TYPICAL_HASTE, HASTE_TAIL = 0.45, 5, 1.02  # split on propagation alone between two solves
FROM_SEED, FIXED_START, STAYS_NEARBY = 0.5, 0.3, 0.3
HUB_IS_SET = 0.4  # columns off their lower bound are few and decide most
TWO_HUBS, THREE_HUBS = 0.5, 0.2
LEAST_EXTENT, MOST_FREED = 1.5, 0.4  # the freed columns are log-uniform up to this share of all
RANK_JITTER = 0.4
DIFFERENT = 0.05  # between two values of a discrete column
UNFORCED = 0.1  # of the searches do not force their first hub off its value
SHAKEN, LEAST_SHAKE, FAR_SHAKE = 0.25, 0.1, 0.5  # real columns restart, to leave their basin
REDRAWN_PINNED = 0.3

# ---- Tabu search
MOVES = 32  # in a step
MOVE_LINES = (330, 14, 14)  # instructions of a move: fixed, by column and by row
LEAST_MISSES, MISSES_PER_GENE = (
    3,
    4,
)  # before a climb: from the hastiest walker to the most thorough
STUCK_CLIMBS = 4  # patiences without a move that is allowed, after which the tabus age anyway
TENURE_PER_GENE, LONGEST_TENURE = 0.25, 6
LIFE_PER_GENE, LEAST_GENES = 300, 3  # moves without a gain, after which a walker starts again
WALKER_GAIN = 1e-7
NEAR_BEST, MOST_REDRAWN = 0.5, 0.5  # of the new walkers, and of their genes
WEIGHT_RISE, FEASIBLE_FALL, WEIGHT_FALL = 1.3, 0.9, 0.99  # of a row's weight at a climb
WEIGHT_RANGE = ByPrecision(1e12, 1e6)  # how far it may stray from its first value
ONE_GENE, SWAP = 0.45, 0.75  # a move below the first changes one gene; above the second it swaps
OPPOSED, UNIT_STRIDE = 0.8, 0.75  # two genes mostly step against each other, and by one
REAL_STRIDE_DECAY = 24  # so that strides reach down to 1e-10 of the range
SET_GENE, MENDING_GENE, PARTNER_GENE = 0.5, 0.6, 0.7

# ---- The population
GENERATIONS = 8  # in a step
GENERATION_LINES = (450, 95, 4)  # instructions of a generation: fixed, by column and by row
PARENTS = 4
RIVALS = 64  # that each family is compared with, which gives its rank finely enough for a box
WIDE_LANES = 256  # from here on, the children of a step are enough for a generation of a stock
FEWEST_CHILDREN = 2048  # in such a generation: with fewer, a stock of 50 genes loses its spread
FEWEST_BRED_COLUMNS = 12  # in fewer, a narrow stage does as well by starting again
BRED_BATCH_WORK = 0.5  # of a batch of the families, whose children cost more to make
BOXED, LED = 0.5, 0.3  # of the children come from boxes; of the others have the leader as a parent
FAR, FAR_DECAY = 0.2, 100  # of the boxes ignore the spread, and take any scale of the domain
LEAST_SPREAD = 1e-9
LEADER_GAIN, LEADER_INFEASIBLE_GAIN = 1e-8, 0.9
LARGEST_ALLOWANCE = 1e12  # tolerances
IDLE_STEPS, IDLE_PER_COLUMN, LIFE, LIFE_PER_COLUMN = 8, 1, 200, 60  # before it starts again
