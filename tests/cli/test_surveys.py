import io
import json
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxpl
from jaxpl import surveys
from jaxpl.cli import main

MEN = "ZZMR61FL.DTA --survey dhs"


@pytest.fixture
def run(survey_files, monkeypatch):
    monkeypatch.chdir(survey_files)
    return lambda words: CliRunner().invoke(main, ["fit", *shlex.split(words)], catch_exceptions=False)


@pytest.mark.parametrize("resampled", [True, False])
def test_a_surveys_replicates_are_used_unless_turned_off(run, resampled):
    formula, flag = "BSMMAT ~ BSBGHER + (1 | IDSCHOOL)", "" if resampled else "--no-replicates"
    result = run(f"bsgnzlm8.sav --survey timss --formula '{formula}' --format json {flag}")
    fit = jaxpl.lmm(formula, surveys.timss("bsgnzlm8.sav"))
    found = [row["se"] for row in json.loads(result.stdout)["fixed_effects"]]
    np.testing.assert_allclose(found, (fit.resample() if resampled else fit).se())


def test_by_country_with_a_school_file(run):
    formula = "PV1MATH ~ SCHSIZE + (1 | CNTSCHID)"
    result = run(f"students.sav --survey pisa --merge schools.sav --by CNT --formula '{formula}' --format csv")
    assert (result.exit_code, result.stderr) == (0, "")
    fits = jaxpl.lmm(formula, surveys.pisa("students.sav", merge="schools.sav").split("CNT"))
    expected = jaxpl.compare({name: fit.resample() for name, fit in fits.items()}).tidy()
    np.testing.assert_allclose(pd.read_csv(io.StringIO(result.stdout))["se"], expected["se"])


def test_a_labelled_column_is_compared_by_its_code(run):
    result = run(f"{MEN} --formula 'mv133 ~ (1 | mv001)' --subset 'mv025 != 2' --format json")
    assert json.loads(result.stdout)["n_obs"] == (jaxpl.read_table("ZZMR61FL.DTA")["mv025"] == "urban").sum()


def test_an_agencys_codes_are_dropped_and_others_are_named_with_the_flag_that_drops_them(run):
    model = "--formula 'mv133 ~ mv201 + (1 | mv001)'"
    assert "Missing by the survey's rule" in run(f"{MEN} {model}").stdout
    words = f"ZZMR61FL.DTA --ids mv001 --weights mv005 {model}"
    assert "--missing mv201=98" in run(words).stderr
    assert run(f"{words} --missing mv201=98").stderr == run(f"{words} --allow codes").stderr == ""


def test_missing_codes_never_blank_the_design(run):
    result = run(f"{MEN} --formula 'mv012 ~ (1 | mv001)' --missing 1,2 --format json")
    assert json.loads(result.stdout)["n_obs"] == len(jaxpl.read_table("ZZMR61FL.DTA"))


def test_further_results(run):
    flags = "--design-test --variance-test mv001 --r-squared --marginal-effects"
    shown = run(f"{MEN} --formula 'mv133 ~ mv012 + (1 | mv001)' {flags}").stdout
    assert all(part in shown for part in ("Design test", "variance of mv001 is 0", "conditional", "slope"))


@pytest.mark.parametrize(
    ("words", "flag"),
    [
        ("ZZMR61FL.DTA --survey dhs --no-efficient", "--cluster-share"),
        ("DEMO_G.xpt --survey nhanes --cluster-share 1", "--weights"),
        ("ZZMR61FL.DTA --ids mv001 --strata mv022 --weights mv005", "--lonely-psu"),
    ],
)
def test_messages_name_flags(run, words, flag):
    result = run(f"{words} --formula '1 ~ (1 | mv001)'".replace("1 ~", "mv133 ~"))
    assert result.exit_code in (1, 2)
    assert flag in result.stderr
