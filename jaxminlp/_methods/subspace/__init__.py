"""Multi-parent subspace search: Guo's algorithm with the extensions of Li and Kang."""
