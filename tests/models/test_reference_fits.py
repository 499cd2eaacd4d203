"""Fits with known answers. Each case in the data file names its source."""

import json

import pytest

import jaxpl
from tests import paper, samples

pytestmark = pytest.mark.device

CASES = json.loads((samples.DATA / "reference_fits.json").read_text())


@pytest.mark.filterwarnings("ignore:.*of the pair weight")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_fit(case):
    name, expect = case["data"], case["expect"]
    design = jaxpl.SurveyDesign(
        getattr(jaxpl.datasets, name)() if name in jaxpl.datasets.__all__ else samples.read(name), **case["design"]
    )
    fit = getattr(paper, case["call"])(case["formula"], design, **case["options"])
    if "resample" in case:
        fit = fit.resample(design.replicates(case["resample"]))
    table = fit.varcomp()
    table.index = [
        "Residual" if row.group == "Residual" else f"{row.group}|{row.term1}|{row.term2}" for row in table.itertuples()
    ]
    assert fit.converged
    for attribute in {"n_obs", "n_pairs", "singular"} & set(expect):
        assert getattr(fit, attribute) == expect[attribute]
    found = {"coef": fit.coef(), "se": fit.se(), "varcomp": table["estimate"], "varcomp_se": table["se"]}
    for part, errors in (("coef", "se"), ("se", "se"), ("varcomp", "varcomp_se"), ("varcomp_se", "varcomp_se")):
        for key, value in expect.get(part, {}).items():
            scale = expect[errors][key] if errors in expect else abs(value) + 0.02
            assert found[part][key] == pytest.approx(value, abs=2e-3 * scale), (part, key)
