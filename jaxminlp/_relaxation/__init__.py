"""Linear relaxations of a model over boxes, and the safe bounds that their duals give."""
