"""Large populations: evaluations a second, memory, and what the size buys."""
