"""What every way to sum gives. The method in `jaxpl.core` reaches its data through nothing else."""

from __future__ import annotations

from typing import Literal, NamedTuple, Protocol, TypeAlias

from jaxtyping import Float, Int

from jaxpl._arrays import Array, Scalar, Square, Vector
from jaxpl._structure import Structure

# The last two are cheap, and only guide a search. "outer" is Σ w UU'. "working" is the expected information of normal
# pairs that are as informative about their means: rough, but no worse far from the optimum than near it.
Information: TypeAlias = Literal["expected", "observed", "outer", "working"]
ByPsu: TypeAlias = Float[Array, "psus parameters"]
ByChosen: TypeAlias = Float[Array, "chosen parameters parameters"]
Gram: TypeAlias = Float[Array, "columns columns"]


class Totals(NamedTuple):
    loglik: Scalar  # Σ w ℓ
    gradient: Vector
    observations: Scalar  # Their weighted number: 2 Σ w for plain pairs.


class PsuScores(NamedTuple):
    scores: ByPsu  # T_a = Σ w U, over the pairs with a member in PSU a.
    weights: Float[Array, " psus"]  # Σ w, over the same pairs.


class Sums(Protocol):
    """Weighted sums over pairs, or over clusters."""

    @property
    def structure(self) -> Structure: ...

    @property
    def rounding(self) -> float:
        """The relative error to expect in a log-likelihood."""

    def gradient(self, parameters: Vector) -> Totals: ...

    def information(self, parameters: Vector, kind: Information) -> Square:
        """Σ w I."""

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores: ...

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Int[Array, " chosen"]) -> tuple[PsuScores, ByChosen]:
        """With the information in the pairs of each chosen PSU: the expected one, if the family has that."""


class JointSums(Sums, Protocol):
    """Any other model than a linear one also has this."""

    def derivatives(self, parameters: Vector, kind: Information) -> tuple[Totals, Square]:
        """The gradient and the information, which can share their integrals."""


class LinearSums(Sums, Protocol):
    """A linear model also has these, for its profile and for the bias of its variances."""

    def gram(self, parameters: Vector) -> tuple[Gram, Scalar]:
        """Σ w [X y]'Ξ⁻¹[X y], which is minus the Hessian in the means, and the observations."""

    def variance_information(self, parameters: Vector) -> Float[Array, "variances variances"]:
        """The expected information for the parameters after β."""

    def shifted_gradient(self, parameters: Vector, changes: ByPsu, sign: float) -> Vector:
        """With each outcome moved by ± what its PSU's own change of β does to its mean."""

    def unbiased_gradients(self, parameters: Vector, n_psus: int) -> list[Vector]:
        """If the weights have a bias, these add up to the gradient without it."""
