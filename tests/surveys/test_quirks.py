"""What the agencies' real files are like, on made-up ones."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxpl
from tests import samples

MODEL = "y ~ x + (1 | IDSCHOOL)"


@pytest.fixture
def pupils(data):
    ids = {"IDSCHOOL": data["school"], "IDCLASS": data["school"], "IDSTUD": data["pupil"]}
    zones = {"JKZONE": data["school"] // 2, "JKREP": data["school"] % 2}
    ones = dict.fromkeys(["WGTADJ1", "WGTFAC2", "WGTADJ2", "WGTFAC3", "WGTADJ3"], 1.0)
    return data[["x", "y"]].assign(**ids, **zones, **ones, TOTWGT=data["w1"], WGTFAC1=data["w1"])


@pytest.fixture
def women(data):
    design = {"v001": data["school"], "v021": data["school"], "v022": data["stratum"], "v005": 1e6 * data["w1"]}
    return data[["x", "y"]].assign(**design)


def test_schools_that_hold_several_zones_stay_whole(pupils):
    census = pupils.assign(IDSCHOOL=pupils["IDCLASS"] // 4, TOTWGT=1.0, WGTFAC1=1.0)
    fit = jaxpl.lmm(MODEL, jaxpl.surveys.timss(census))
    samples.assert_same_fit(fit, jaxpl.lmm(MODEL, jaxpl.surveys.timss(census, strata=False)))
    assert (samples.errors(fit.resample()) >= 0.999 * samples.errors(fit)).all()


@pytest.mark.parametrize("absent", [[], ["WGTFAC3"], ["IDCLASS", "WGTFAC2", "WGTADJ2"]], ids=["early", "iccs", "icils"])
def test_other_names_of_the_iea(pupils, absent):
    suffixed = [name for name in pupils if name[:2] in ("WG", "JK", "TO") and name != "WGTFAC1"]
    names = {name: f"{name}S" for name in suffixed} if absent else {"JKREP": "JKINDIC"}
    renamed = pupils.drop(columns=absent).rename(columns=names)
    designs = jaxpl.surveys.timss(pupils, jackknife="one"), jaxpl.surveys.timss(renamed)
    samples.assert_same_fit(*(jaxpl.lmm(MODEL, design).resample() for design in designs))


def test_an_early_cycle_without_a_class_adjustment(pupils):
    fits = (jaxpl.lmm(MODEL, jaxpl.surveys.timss(own)) for own in (pupils, pupils.drop(columns="WGTADJ2")))
    samples.assert_same_fit(*fits)


@pytest.mark.parametrize("keys", [["IDSTUD"], ["IDSCHOOL", "IDCLASS", "IDSTUD"]])
def test_a_file_of_pupils_is_merged(pupils, keys):
    home = pupils[keys].assign(books=pupils["IDSTUD"] * 2)[::-1]
    assert (jaxpl.surveys.timss(pupils, merge=home).data["books"] == pupils["IDSTUD"] * 2).all()


def test_dhs_psus_of_several_clusters(women):
    women["v021"] //= 2
    design = jaxpl.surveys.dhs(women, cluster_share=0.5)
    by_cluster = jaxpl.surveys.dhs(women.rename(columns={"v021": "psu"}), cluster_share=0.5)
    model = "y ~ x + (1 | v001)"
    assert design.df == 16
    samples.assert_same_fit(jaxpl.lmm(model, design), jaxpl.lmm(model, by_cluster, cluster="psu"))


def test_couples_take_the_mens_weight(women):
    np.testing.assert_allclose(jaxpl.surveys.dhs(women.assign(mv005=2e6), cluster_share=0.5).weights, 2)
    partners = women.assign(mv005=np.where(women["x"] > 0, 2e6, np.nan))
    np.testing.assert_allclose(jaxpl.surveys.dhs(partners, cluster_share=0.5).weights, women["v005"] / 1e6)


def test_every_id_of_a_final_weight_is_a_stage(data):
    data = data.assign(person=data["pupil"] // 2, whole=1.0)
    data["w"] = data.groupby(["school", "person"])["w2"].transform("first")
    split = jaxpl.SurveyDesign.from_final_weights(data, ["school", "person"], "w", cluster_share=0)
    staged = jaxpl.SurveyDesign(data, ["school", "person"], weights=["whole", "w"], joint="independent")
    samples.assert_same_fit(*(jaxpl.lmm("y ~ x + (1 | school:person)", design) for design in (split, staged)))


def test_a_wide_file_takes_new_columns_quietly(tmp_path):
    pyreadstat.write_sav(pd.DataFrame(np.ones((5, 150))).add_prefix("q"), str(tmp_path / "wide.sav"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert jaxpl.read_table(tmp_path / "wide.sav").assign(new=1.0).shape == (5, 151)


@pytest.mark.parametrize("later", [10.0, np.resize([11, 14, 30], 230)])
def test_conditional_weights_that_are_merely_larger_are_not_taken_for_totals(data, later):
    assert samples.design(data.assign(w2=later)).weights.min() > 20


def test_totals_of_a_self_weighting_design_are_recognised(pisa):
    data = pisa.data.assign(total=pisa.weights)
    with pytest.warns(jaxpl.DesignWarning, match="looks like a total weight"):
        jaxpl.SurveyDesign(data, ["SCHOOLID", "STIDSTD"], weights=["W_FSCHWT", "total"])
