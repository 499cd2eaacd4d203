"""Finite populations, multistage samples from them, and batched fits, for simulation studies."""

from jaxpl.simulate._draw import population, sample
from jaxpl.simulate._many import fit_many

__all__ = ["fit_many", "population", "sample"]
