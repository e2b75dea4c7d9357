"""`Analysis`: what the proof and the heuristics both need of a model, found once for both."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxminlp._model.flat import Flat
from jaxminlp._presolve.structure import Structure
from jaxminlp._relaxation.convexity import curved_sides
from jaxminlp._relaxation.model import LiftedModel
from jaxminlp._relaxation.rounding import Interval


@dataclass(frozen=True, eq=False)
class Analysis:
    structure: Structure
    flat: Flat
    box: Interval  # natural bounds

    @functools.cached_property
    def lifted(self) -> LiftedModel:
        return LiftedModel(self.structure, self.flat, self.box)

    @functools.cached_property
    def curvature(self) -> tuple[np.ndarray, bool]:
        """As `curved_sides` gives it."""
        return curved_sides(self.structure, self.flat)

    @property
    def convex_sides(self) -> np.ndarray | None:
        """None unless the model is convex. Else, for each of its rows, the side that is relaxed.

        That is 1 for an equality that can stand as ``<= 0``, -1 for ``>= 0``, and else 0.
        """
        sides, is_convex = self.curvature
        return sides[1:] * self.structure.sides.equality if is_convex else None
