"""Branch and bound over linear relaxations, on discrete and real columns alike."""
