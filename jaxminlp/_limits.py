"""The largest models that are taken. Set-up costs a few kilobytes for each nonzero."""

MAX_VARIABLES = 100_000
MAX_ROWS = 500_000
MAX_NONZEROS = 1_000_000  # of the objective's gradient and the rows' Jacobian
MAX_DENSE = 4_000_000  # variables * (variables + rows), wherever such matrices are held
# These three are for .nl files.
MAX_BYTES = 32 * 2**20
MAX_DEFINED = 200_000
MAX_DEPTH = 20_000  # of nonlinear operations; sums and constant factors may nest without limit


def require_at_most(count: int, noun: str, limit: int) -> None:
    if count > limit:
        raise ValueError(
            f"The model has {count:,} {noun}, but the limit is {limit:,}. Split it into smaller "
            "models, or use a coarser one."
        )


def fits_dense(variables: int, rows: int) -> bool:
    return variables * (variables + rows) <= MAX_DENSE


def require_dense(variables: int, rows: int, subject: str, remedy: str) -> None:
    if not fits_dense(variables, rows):
        raise ValueError(
            f"{subject} is limited to models with variables * (variables + constraints) of at most "
            f"{MAX_DENSE:,}, but this one has {variables:,} and {rows:,}. {remedy}".strip()
        )
