"""Finite populations, multistage samples from them, and whole simulation studies."""

from jaxpl.simulate._draw import population, sample
from jaxpl.simulate._many import fit_many
from jaxpl.simulate._study import study

__all__ = ["fit_many", "population", "sample", "study"]
