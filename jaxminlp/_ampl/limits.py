"""The largest files that are read. The search holds dense matrices, so these are generous."""

MAX_BYTES = 32 * 2**20
MAX_VARIABLES = 10_000
MAX_ROWS = 50_000
MAX_NONZEROS = 1_000_000
MAX_DEFINED = 200_000
MAX_DEPTH = 20_000  # of nonlinear operations; sums and constant factors may nest without limit
