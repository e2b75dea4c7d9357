"""The search of models with a `Permutation`, and the moves that other methods borrow."""
