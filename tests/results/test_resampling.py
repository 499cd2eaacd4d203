import numpy as np
import pytest

import jaxpl
from tests import dense, paper, samples


def test_the_table_10_jackknife():
    """The expected values are from an independent NumPy evaluation of the method."""
    design = jaxpl.SurveyDesign(jaxpl.datasets.pisa_nz(), **samples.PISA, joint="independent")
    fit = paper.lmm("PV1MATH ~ ST04Q01 * (PCGIRLS + SMRATIO) + MATHEFF + OPENPS + (1 + ST04Q01 | SCHOOLID)", design)
    resampled = fit.resample(design.replicates("jackknife"))
    assert resampled.se()["Intercept"] == pytest.approx(17.65, abs=0.005)
    assert resampled.varcomp()["se"].iloc[-1] == pytest.approx(187.2, abs=0.05)
    assert resampled.replicate_estimates.shape == (177, 12)
    assert "177 jackknife replicates (0 failed)" in resampled.summary()
    assert fit.replicate_estimates is None


@pytest.mark.parametrize("slope", [[1, "z"], [1]], ids=["general", "compressed"])
@pytest.mark.slow
def test_each_replicate_is_optimal_for_its_own_pair_weights(data, slope):
    """Weights that vary within PSUs, a PSU of weight 0, and pairs that span PSUs."""
    design, ratios = samples.design(data), np.random.default_rng(0).uniform(0.5, 1.5, (230, 3))
    ratios[data["school"] == 2, 0] = 0
    total = design.weights.to_numpy()
    fit = paper.lmm(f"y ~ x + ({slope[-1]} | school) + (1 | area)", design)
    found = fit.resample(jaxpl.ReplicateWeights(ratios * total[:, None], method="brr"))
    school = dense.same(data["school"])
    weight = 1 / dense.pair_probabilities(data, ["school", "pupil"], ["w1", "w2"], ["stratum"])
    terms = [(school, dense.columns(data, *slope)), (dense.same(data["area"]), dense.columns(data, 1))]
    for ratio, estimates in zip(ratios.T, found.replicate_estimates.to_numpy(), strict=True):
        psu_ratio = np.maximum(school @ (ratio * total) / (school @ total), 1e-300)
        replicate = weight * np.outer(ratio, ratio) / np.where(school, psu_ratio, 1)
        dense.Dense(data["y"], dense.columns(data, 1, "x"), terms, replicate).assert_optimal(estimates)
    # These replicates vary rows, and not PSUs, so the sandwich is their floor.
    spread = ((found.replicate_estimates - samples.estimates(fit)) ** 2).mean()
    assert (samples.errors(found) ** 2 >= 0.999 * np.maximum(spread, samples.errors(fit) ** 2)).all()


def test_derived_quantities_use_the_replicates(pisa, pisa_fit):
    replicates = pisa.replicates("bootstrap", n=30, seed=1)
    fit = pisa_fit.resample(replicates)
    between, within = fit.replicate_estimates.iloc[:, -2:].to_numpy().T
    assert fit.icc()["se"].item() ** 2 == pytest.approx(
        np.mean((between / (between + within) - fit.icc()["estimate"].item()) ** 2)
    )
    assert fit.df == 29
    np.testing.assert_allclose(
        pisa_fit.resample(replicates, center="mean").se(), fit.replicate_estimates.std(ddof=0)[:3]
    )


def test_a_failed_replicate_is_counted_and_reported(data):
    design = samples.design(data.assign(z=data["school"] == 7))
    with pytest.warns(jaxpl.DesignWarning, match="'z' rest on one PSU"):
        fit = paper.lmm(samples.INTERCEPT, design)
    with pytest.warns(jaxpl.ConvergenceWarning, match="1 of 40 replicate fits failed"):
        fit = fit.resample(design.replicates("jackknife"))
    assert fit.n_failed_replicates == 1
    assert list(fit.replicate_estimates.dropna(how="all").index.symmetric_difference(range(40))) == [7]
    assert "(1 failed)" in fit.summary()
    assert np.isfinite(fit.se()).all()
