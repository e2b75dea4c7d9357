"""`solve` and `run`: budgets, stopping, the incumbent and the result."""
