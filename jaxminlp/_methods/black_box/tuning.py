"""The tuned numbers of the search for black boxes. Lengths are shares of a variable's range."""

MOST_FIRST_CALLS = 100  # points at which a black box may fail before it has ever answered
MOST_OPTIMA = 1024  # offered to the solution pool, which compares each with all its members

# Restarts. Each has a larger population and samples unbounded variables further out, in a cycle.
FIRST_REACH, REACH_CYCLE = 10.0, 4
TINY_START = 1e-4  # differences over a range of about 1 would step right past a smaller value
MEMBERS_PER_VARIABLE, POPULATION_RANGE = 4, (16, 40)  # small, as evaluations are dear
POPULATION_GROWTH, MOST_GROWTHS = 1.3, 6
PATIENCE, PATIENCE_PER_VARIABLE = 12, 2  # idle generations before a restart
LEAST_GAIN = 1e-6  # a smaller relative gain is no progress
PROOF_PRICE = 3  # a finite space is enumerated once that costs this multiple of what is spent

# Taking turns
EVOLUTION_SHARE, MOST_GENERATIONS = 0.7, 8  # of the last descent's cost, so that neither starves
SAME_START, SAME_OPTIMUM = 1e-4, 1e-3  # nearer points would repeat a descent, or a member
NEW_GROUND = 0.03  # how far from earlier descents any member but the best must be to start one
MEMBER_CHANCE = 0.6  # that such a member starts the next descent, rather than a perturbed best
FAR_PERTURBATION = 0.3  # the share of variables that move, to leave the best point's basin
ALLOWANCE_QUANTILE, ALLOWANCE_GENERATIONS = 0.3, 30  # the violation allowed, and for how long

# Evolution. Rates are drawn, since there are too few generations to adapt them.
WEIGHT_RANGE, CROSSOVER_RATES = (0.4, 1.0), (0.1, 0.5, 0.9, 1.0)
ELITE_PART = 5  # mutants head for the best fifth
HALFWAY_CHANCE = 0.7  # for a mutant beyond a bound; the rest land on it, where optima often are
PERTURBED_SHARE = 0.35  # perturbed copies of the best point, for each member of a generation
EXTRA_MOVES = 0.4  # variables that a perturbation moves besides one, on average
LONGEST_MOVE, SHORTEST_SHARE = 0.4, 0.05  # log-uniform between, as the basins' size is unknown

# Discrete descent. Predictions cost no evaluation, so many are made and few are tried.
COMBINATIONS, COMBINED_CHANCES = 1200, (0.5, 0.3, 0.2)  # of two, three and four variables
SHORTLIST = 40  # moves for which the continuous variables are solved on the model
TRIES = 4  # of these, each of which costs a continuous solve
MOST_CATEGORIES = 8  # other values of one variable that are tried at a time
MOVES_PER_ENTRY = 2  # of a permutation, drawn at random, stand for all its neighbours
LEAST_DESCENT = 1e-7  # relative; below LEAST_GAIN, so that descents finish what restarts compare
ROUNDINGS, ROUNDING_RADII = 16, (0.5, 0.1)  # of a relaxed optimum, in a wide and a narrow region
WIDE_INTEGER = 10  # with no range this wide, one region takes in everything
ROUGH_ACCURACY = 1e-8  # of quadratic programs that only rank moves

# Continuous descent
FIRST_RADIUS, SQP_ITERATIONS, SHRINKS = 0.25, 60, 6
PRECISION = 1e-9  # relative gains and steps below this are lost in the differences' errors
LEAST_REPAIR = 0.02  # of the violation; an infeasible descent that mends less is idle
IDLE_INFEASIBLE, IDLE_FEASIBLE = 3, 8  # idle steps, fewer where no feasible point may be near
WEIGHT_MARGIN = 1.5  # an exact penalty needs weights above the multipliers
HOPED_STEPS = 3  # a descent gives up if this many more gains like its last would not beat its rival
FINE_DIFFERENCE = (1e-3, 1e-9, 1e-5)  # a share of the last step, and its least and greatest length
COARSE_DIFFERENCE = (0.03, 3e-4, 1e-2)  # the same, long enough to see through noise
