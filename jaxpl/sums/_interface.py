"""What every way to sum gives. The method in `jaxpl.core` reaches its data through nothing else."""

from __future__ import annotations

from typing import Literal, NamedTuple, Protocol, TypeAlias

from jaxtyping import Float, Int

from jaxpl._arrays import Array, Scalar, Square, Vector
from jaxpl._structure import Structure

# "outer" is Σ w UU': cheap, and near enough to the information to guide a search.
Information: TypeAlias = Literal["expected", "observed", "outer"]
ByPsu: TypeAlias = Float[Array, "psus parameters"]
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

    def psu_information(self, parameters: Vector, chosen: Int[Array, " chosen"]) -> Float[Array, "chosen p p"]:
        """The information in the pairs of each of these PSUs: the expected one, if the family has that."""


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
