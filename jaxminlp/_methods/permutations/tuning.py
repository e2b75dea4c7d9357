"""The tuned numbers of the search over permutations.

They were set on assignment, sequencing and routing problems of 16 to 100 entries.
"""

# ---- Walkers
LANES_PER_WALKER, CANDIDATES = 4, 32  # of each walker in a move
MOVES = 4  # in a step
RIVALS = 8  # random moves, of which the one that is remembered as the best becomes a candidate
NEARBY = 0.15  # of the candidates have no rivals, and favour short distances, as schedules do
LARGEST_MEMORY = 2**15  # moves for each walker; beyond it they share their entries
TABU = 8  # recent points to which a walker does not return
TABU_FACTOR = 10  # on the change that is remembered of a move that led to one
NOISE = 16  # rounding errors of the objective, within which a move is level
CLIMBS = 0.08, 0.6  # the range of a walker's chance to go uphill when nothing leads down
SHARE_DECAY, LEAST_SHARE = 0.995, 0.03  # of the kinds of move, which are drawn as they are taken
REAL_SHARE = 0.35  # of the candidates, if there are real variables
SHORTEST_STRIDE = 1e-3  # of a real variable's width; the polish does the rest
UNIT_STRIDES = 0.5  # of the steps in an integer
TWO_COLUMNS = 0.4  # of the steps in other variables change two, to get along a row
WEIGHT_RISE, WEIGHT_FALL, WEIGHT_RANGE = 1.25, 0.93, (1e-2, 1e6)  # of a row, in each move

# ---- Generations
IDLE_SWEEPS, LEAST_IDLE_MOVES = 4.0, 12  # without a gain end a walk; a sweep has every swap once
ELITE_PER_WALKER, LEAST_ELITE = 3, 12
FRESH = 0.2  # of the walkers start at random, and not from a crossover
GAIN, INFEASIBLE_GAIN = 1e-6, 0.9  # the share by which the objective, or to which violation, falls
REAL_GAIN = 1e-5  # with real variables, whose small gains never end
PATIENCE, PATIENCE_PER_SQUARE = 30, 0.1  # generations without a gain, by the discrete columns
LEAST_PATIENCE, PATIENT_OPERATIONS = 4, 2e10  # a dear model waits for less; this takes about 10 s
OWN_OPERATIONS = 20  # of the search itself, for each column of a point
RUN_PATIENCES = 1.5  # the default budget of `run`

# ---- The polish of real variables
MUTANTS_PER_WALKER = 2  # so that an order is also judged with the reals that suit it
POLISH_TRIALS, POLISH_UPDATES = 200, 12
POLISH_RULES = {"penalty": 10.0, "growth": 4.0, "shrink": 1.0, "epsilon": 1e-8, "iterations": 60}

# ---- Enumeration
ENUMERATED_LANES = 1021  # a prime, so that points which share a lane have little in common
QUICK_ENUMERATION = 2**16  # points; no search comes before so few, and `run` tries no more
MOST_POINTS, MOST_OPERATIONS = 5e7, 2e10
MOST_OPTIMA = 128
