"""Methods: each makes a `Discretization` of a cell, whose trial fields bound a law from above."""

from jaxbounds.methods.base import Method
from jaxbounds.methods.fitted import Fitted
from jaxbounds.methods.mm import MM
from jaxbounds.methods.pwe import PWE

__all__ = ["MM", "PWE", "Fitted", "Method"]
