"""The tuned numbers of spatial branch and bound. Work is in estimated microseconds."""

# ---- The root
ROOT_ROUNDS = 30  # of propagation
REFINEMENTS, CUT_ROUNDS = 20, 15
STALLS, LEAST_GAIN = 3, 0.005  # rounds in a row that close less of the gap end a loop
OBBT_PASSES, OBBT_SHRINKING = 4, 0.85  # another pass follows one that narrows the mean width so far
OBBT_LANES, OBBT_ROWS = 8, 6000  # at most, in a batch, whose solutions spare solves of the next
OBBT_WORK, CUT_WORK = 4e5, 5e5
RESTART_GAIN, RESTART_WORK = 0.5, 4  # of the root's gap; and the tree's work as a multiple of its

# ---- A step
LANES, STEP_WORK = 64, 4e4  # the most nodes, and the work that their number aims at
PIVOT_WORK, LEAST_PIVOTS = 1e7, 50  # pivots times rows in a few solves; later ones go on from there
ROUNDS = 6  # of propagation
POOL_BYTES = 2**26  # beyond this the search goes depth-first, and so keeps its size
RETRY_SLACK = 1e-7  # of every row, in the second solve of a program that has failed
GROUP_WORK, ENTRY_WORK = 70.0, 0.02  # of a pass: for each group of terms, and each entry of a lane
COLUMN_ENTRIES = 4  # what a column counts as
CUT_LANES = 8  # and a round of cuts, or of presolve
ROUNDED_NODES = 2  # whose curves and sets are rounded to their pieces
PASSES = 5  # what the rest of a node costs besides its solve, in such passes

# ---- Branching
FRACTIONAL = 1e-6
VIOLATED = 1e-10  # of a term's size
THIN = 1e-10  # of a column's size: it is split no further
UNPRICED = 0.01  # of the gap: what a term's whole range counts for if its duals are zero
MIDDLE_PULL, MARGIN = 0.35, 0.15  # a split moves this far to the middle, and stays off the ends
RELIABLE, PROBES = 1, 6  # observations of a column; columns tried in strong branching at a node
SPATIAL = 0.1  # the weight of a spatial split beside one of a fractional column
LEAST_SCORE = 1e-6  # of the gap
REFINING, MOST_REFINEMENTS = 1.0, 8  # of a branch's gain that new tangents must promise
MOST_GUESSES = 8  # in a line of descent; then a node that gives no clue is left with its bound
NEARLY_EXACT = 1e-4  # a point whose terms err by less is worth checking
