"""The prox calculus: new terms from old, each with an exact proximal map."""

from jaxprox.prox.transforms.additive import PlusLinear, PlusQuadratic, Scaled
from jaxprox.prox.transforms.along_axis import AlongAxis
from jaxprox.prox.transforms.conjugate import Conjugate
from jaxprox.prox.transforms.coordinates import Precomposed, Translated

__all__ = ["AlongAxis", "Conjugate", "PlusLinear", "PlusQuadratic", "Precomposed", "Scaled", "Translated"]
