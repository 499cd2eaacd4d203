"""What every way to sum gives. The method in `jaxpl.core` reaches its data through nothing else."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl import _tuning
from jaxpl._arrays import Array, Count, PerRow, Scalar, Square, Vector
from jaxpl._errors import QuadratureWarning, option, warn
from jaxpl._structure import Structure
from jaxpl.runtime._steps import light_kernel
from jaxpl.search._cone import Cone, parameter_cone, symmetrising
from jaxpl.search._quasi_newton import Evaluation, Search, Status
from jaxpl.storage._records import stored

if TYPE_CHECKING:
    from jaxpl.models._data import Data

Information: TypeAlias = Literal["expected", "observed", "outer"]  # The last is Σ w UU', which only helps a search.
ByPsu: TypeAlias = Float[Array, "psus parameters"]
ByChosen: TypeAlias = Float[Array, "chosen parameters parameters"]
Chosen: TypeAlias = Int[Array, " chosen"]  # The PSUs whose own information is wanted.
Gram: TypeAlias = Float[Array, "columns columns"]
VarianceInformation: TypeAlias = Float[Array, "variances variances"]


class Totals(NamedTuple):
    loglik: Scalar  # Σ w ℓ
    gradient: Vector
    observations: Scalar  # Their weighted number: 2 Σ w for plain pairs.


class PsuScores(NamedTuple):
    scores: ByPsu  # T_a = Σ w U, over the pairs with a member in PSU a.
    weights: Float[Array, " psus"]  # Σ w, over the same pairs.


@stored("summation")
class Summation(NamedTuple):
    """In words, for a fit's record."""

    sums: str
    integrals: str = ""
    size: int = 0  # Of an approximation.

    def __str__(self) -> str:
        return f"{self.sums}, with {self.integrals}" if self.integrals else self.sums


class Optimum(NamedTuple):
    """Where a search ended, in standardised units."""

    search: Search
    errors: tuple[Scalar, ...]  # Of the sums against each of their checks, over what is tolerated.

    @property
    def parameters(self) -> np.ndarray:
        return np.asarray(self.search.best.parameters)

    @property
    def status(self) -> Status:
        return Status(int(self.search.status))

    @property
    def error(self) -> float:
        """Sums that are too coarse can themselves be why a search failed."""
        has_failed = self.status.has_diverged or self.status == Status.STALLED
        return np.inf if has_failed else float(max(map(float, self.errors), default=0))


class Sums:
    """Weighted sums of a log-likelihood and its derivatives, over pairs or over clusters."""

    structure: Structure
    rounding: float  # The relative error to expect in a log-likelihood.
    is_linear = False
    has_expected_information = False
    by_association = False  # The variances' scores are those of Σ w (ℓ_jk - ℓ_j - ℓ_k).
    is_approximate = False  # It has `checks`.
    is_reducible = False  # The search can do with a few statistics, and never returns to the rows.

    @property
    def usual_information(self) -> Information:
        return "expected" if self.has_expected_information else "observed"

    @property
    def preconditioner(self) -> Information:
        """The kind of information that a search uses."""
        return self.usual_information

    def for_search(self) -> Sums:
        """With whatever all of a search's steps share computed once."""
        return self

    def gradient(self, parameters: Vector) -> Totals:
        raise NotImplementedError

    def information(self, parameters: Vector, kind: Information) -> Square:
        """Σ w I."""
        if self.is_linear and kind == "expected":
            return _block_diagonal(self.gram(parameters)[0], self.variance_information(parameters))
        return self._information(parameters, kind)

    def _information(self, parameters: Vector, kind: Information) -> Square:
        raise NotImplementedError

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        raise NotImplementedError

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Chosen) -> tuple[PsuScores, Square, ByChosen]:
        """The T_a; the usual information H; and its part H_a in the pairs of each chosen PSU."""
        raise NotImplementedError

    def reweighted(self, row_ratios: PerRow, psu_ratios: PerRow) -> Sums:
        """A replicate's sums. Each row has its weight's ratio r, and the same ratio t of its PSU's total."""
        raise NotImplementedError

    # A linear model also has these, for its profile and for the bias of its variances.

    def gram(self, parameters: Vector) -> tuple[Gram, Scalar]:
        """Σ w [X y]'Ξ⁻¹[X y], which is minus the Hessian in the means, and the observations."""
        raise NotImplementedError

    def variance_information(self, parameters: Vector) -> VarianceInformation:
        """The expected information for the parameters after β."""
        raise NotImplementedError

    def shifted_gradient(self, parameters: Vector, changes: ByPsu, sign: float) -> Vector:
        """With each outcome moved by ± what its PSU's own change of β does to its mean."""
        raise NotImplementedError

    def unbiased_gradients(self, parameters: Vector, n_psus: int) -> list[Vector]:
        """If the weights have a bias, these add up to the gradient without it."""
        return []

    # An approximation checks itself, and gives way to a finer one.

    def checks(self) -> list[Sums]:
        """The same sums by other approximations. The difference overstates the error."""
        return []

    def errors(self, search: Search, n_rows: Count) -> tuple[Scalar, ...]:
        return tuple(self.error_against(other, search, n_rows) for other in self.checks() if self.is_approximate)

    def error_against(self, other: Sums, search: Search, n_rows: Count) -> Scalar:
        at = search.best
        information = self.information(at.parameters, "expected") if self.is_linear else search.information
        cone = parameter_cone(self.structure) if self.by_association else None
        return _score_error(at, other.gradient(at.parameters), information, n_rows, cone)

    # The rest need what only the host knows, so they do not work under a transformation.

    @property
    def summation(self) -> Summation:
        raise NotImplementedError

    @property
    def n_related_pairs(self) -> int:
        """Those that only relatedness creates."""
        return 0

    def refined(self, optimum: Optimum) -> Sums | None:
        """Finer sums, if these are too coarse at the optimum."""
        return None

    def warn_if_inaccurate(self, optimum: Optimum) -> None:
        """For a quadrature that cannot be refined."""

    def with_psus(self, data: Data, slots: np.ndarray) -> Sums:
        """The same likelihood, with its scores added up over the PSUs of these data."""
        raise NotImplementedError

    def information_error(self, other: Sums, parameters: np.ndarray, kind: Information) -> float:
        """The largest difference between the two informations, as a share of the diagonal."""
        ours, theirs = (np.asarray(sums.information(parameters, kind)) for sums in (self, other))
        scales = np.sqrt(np.abs(np.diag(ours)) + (np.diag(ours) == 0))
        return float(np.nan_to_num(np.abs((theirs - ours) / np.outer(scales, scales)).max(), nan=np.inf))

    def warn_if_far_from(self, closer: Sums, optimum: Optimum, n_rows: int, checks_information: bool) -> None:
        error = self.error_against(closer, optimum.search, np.array(n_rows))
        shift = float(error) * _tuning.TOLERATED_SHIFT * min(n_rows / _tuning.FEWEST_ROWS_FOR_ERRORS, 1) ** 0.5
        if shift > _tuning.WARNED_SHIFT:
            problem = f"an estimate moves by up to {shift:.2g} standard errors"
        elif checks_information and (
            self.information_error(closer, optimum.parameters, self.usual_information) > _tuning.WARNED_IN_INFORMATION
        ):
            problem = "the standard errors change"
        else:
            return
        advice = f"Refit with a larger {option('nodes')}."
        warn(f"With more quadrature nodes than {self.summation.size}, {problem}. {advice}", QuadratureWarning)


@light_kernel
def _block_diagonal(gram: Gram, of_variances: VarianceInformation) -> Square:
    return jax.scipy.linalg.block_diag(gram[:-1, :-1], of_variances)


@light_kernel
def _score_error(at: Evaluation, other: Totals, information: Square, n_rows: Count, cone: Cone | None) -> Scalar:
    """How far a Newton step with the other score would move the estimates, over the tolerated shift.

    With a `cone`, the scores are estimating equations, and the information is their Jacobian.
    """
    mixing = np.eye(len(information)) if cone is None else symmetrising(information, cone)
    values, vectors = jnp.linalg.eigh(mixing @ information)
    sizes = jnp.maximum(jnp.abs(values), 1e-14 * jnp.abs(values).max())
    squares = (mixing @ (other.gradient - at.scores) @ vectors) ** 2 @ (1 / sizes)
    shift = jnp.sqrt(squares / at.observations * jnp.maximum(n_rows, _tuning.FEWEST_ROWS_FOR_ERRORS))
    return jnp.where(jnp.isfinite(shift + other.loglik), shift / _tuning.TOLERATED_SHIFT, np.inf)
