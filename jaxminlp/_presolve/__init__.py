"""The model as the hybrid sees it: its structure, eliminated variables and oracles."""
