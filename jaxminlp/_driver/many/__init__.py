"""`solve_many`: one solve for each of many scenarios, driven from the host."""
