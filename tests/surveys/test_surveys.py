"""From a survey's file to a result. With only an intercept, weighting by rows gives nearly R's survey mean."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxpl
from jaxpl import surveys
from jaxpl.design._survey_design import sample_of
from tests import samples
from tests.surveys.files import R

MEAN = {"efficient": True, "small_sample": False}
FRAME = {"households": 600_000, "completed_households": 1400}


def assert_near(fit, expected, tolerance):
    assert fit.coef().item() == pytest.approx(expected["mean"], abs=tolerance * expected["se"])
    assert fit.se().item() == pytest.approx(expected["se"], rel=tolerance)


@pytest.fixture
def pisa_design(survey_files):
    return surveys.pisa(survey_files / "students.sav", merge=survey_files / "schools.sav")


def test_pisa_from_its_two_files(pisa_design):
    fit = jaxpl.lmm("MATH ~ (1 | CNTSCHID)", pisa_design.subset("CNT == 'NZL'"), **MEAN).resample()
    assert (fit.n_imputations, len(fit.replicate_estimates)) == (10, 800)
    assert_near(fit, R["pisa"], 0.01)
    for choice in ("0 of", "80 Fay", "MATH (10)", "Countries: 2", "one PSU: 2, lonely_psu='adjust'"):
        assert choice in repr(pisa_design)


@pytest.mark.parametrize("school_weight", ["WNRSCHBW", "SCWEIGHT", "W_FSCHWT"])
def test_earlier_cycles_in_lower_case(pisa_design, school_weight):
    names = {"CNTSCHID": "SCHOOLID", "W_SCHGRNRABWT": school_weight}
    data = samples.read("survey_pisa").rename(columns=lambda name: names.get(name, name.replace("URWT", "R")).lower())
    old, new = (design.split("CNT")["NAM"] for design in (surveys.pisa(data), pisa_design))
    fits = jaxpl.lmm("PV1MATH ~ ESCS + (1 | SCHOOLID)", old), jaxpl.lmm("PV1MATH ~ ESCS + (1 | CNTSCHID)", new)
    samples.assert_same_fit(*(fit.resample() for fit in fits))


def test_pupils_without_a_school_are_counted():
    pupils = samples.read("survey_pisa")
    schools = pupils[["CNT", "CNTSCHID", "W_SCHGRNRABWT"]].drop_duplicates()
    lost = ((pupils["CNT"] == "NZL") & (pupils["CNTSCHID"] == 1)).sum()
    with pytest.warns(jaxpl.DesignWarning, match=f"{lost} of {len(pupils)} rows unmatched"):
        design = surveys.pisa(pupils.drop(columns="W_SCHGRNRABWT"), merge=schools[1:])
    assert jaxpl.lmm("PV1MATH ~ (1 | CNT:CNTSCHID)", design, efficient=True).n_obs == len(pupils) - lost


def test_only_the_columns_that_are_needed_are_read(pisa_design):
    assert not {"ESCS", "PV1MATH", "SCHSIZE"} & set(sample_of(pisa_design).frame)
    fit = jaxpl.lmm("PV1MATH ~ schsize + (1 | CNT:CNTSCHID)", pisa_design, efficient=True)
    again = pickle.loads(pickle.dumps(fit))
    samples.assert_same_fit(again.resample(), fit.resample())


@pytest.mark.parametrize("jackknife", ["both", "one"])
def test_timss_with_streamed_classes_and_a_zone_of_one_school(survey_files, jackknife):
    design = surveys.timss(survey_files / "bsgnzlm8.sav", jackknife=jackknife)
    assert_near(jaxpl.lmm("BSMMAT ~ (1 | IDSCHOOL)", design, **MEAN).resample(), R[f"timss_{jackknife}"], 0.05)


@pytest.mark.parametrize("prefix", ["v", "mv", "hv"])
@pytest.mark.parametrize("share", [0, 1])
def test_dhs_files_of_women_men_and_households(prefix, share):
    design = surveys.dhs(samples.read("survey_dhs").rename(columns=lambda name: prefix + name[2:]), cluster_share=share)
    assert design.df == R["dhs"]["df"]
    assert_near(jaxpl.lmm(f"{prefix}133 ~ (1 | {prefix}001)", design, **MEAN), R["dhs"], 1e-3)


def test_dhs_regions_in_level_order(survey_files):
    regions = surveys.dhs(survey_files / "ZZMR61FL.DTA", cluster_share=0.5).split("mv024")
    assert {name: domain.df for name, domain in regions.items()} == dict(
        zip(["north", "centre", "south"], R["dhs_df"], strict=True)
    )


def test_dhs_level_weights_follow_the_report(survey_files):
    counts, men = pd.read_csv(survey_files / "frame_counts.csv"), samples.read("survey_dhs")
    designs = surveys.dhs(men, frame_counts=counts, alpha=[0, 0.4, 1], **FRAME)
    own = counts.set_index("stratum").loc[men["mv022"]].reset_index()
    first = own["clusters"] / men.groupby("mv022")["mv001"].transform("nunique")
    total = men["mv005"] / 1e6 * FRAME["households"] / FRAME["completed_households"]
    upper = first * (total / (first * own["households_per_cluster"] / own["selected_per_cluster"])) ** 0.4
    by_hand = jaxpl.SurveyDesign(
        men.assign(upper=upper, lower=total / upper),
        ["mv001", None],
        strata="mv022",
        weights=["upper", "lower"],
        lonely_psu="adjust",
    )
    fits = jaxpl.stagewise("mv133 ~ mv012 + (1 | mv001)", designs, scaling="none")
    samples.assert_same_fit(fits[0.4], jaxpl.stagewise("mv133 ~ mv012 + (1 | mv001)", by_hand, scaling="none"))
    assert jaxpl.compare(fits).tidy()["fit"].unique().tolist() == [0, 0.4, 1]


def test_nhanes_with_another_component(survey_files):
    design = surveys.nhanes(
        survey_files / "DEMO_G.xpt", merge=survey_files / "BMX_G.xpt", weight="wtmec2yr", cluster_share=0.5
    )
    assert design.df == R["nhanes"]["df"]
    assert_near(jaxpl.lmm("INDFMPIR ~ (1 | SDMVSTRA:SDMVPSU)", design, **MEAN), R["nhanes"], 0.02)
    assert jaxpl.lmm("BMXBMI ~ RIDAGEYR + (1 | SDMVSTRA:SDMVPSU)", design).coef()["RIDAGEYR"] == pytest.approx(
        0.05, abs=0.01
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda f: surveys.nhanes(f / "DEMO_G.xpt", cluster_share=1), "WTINT2YR.*WTMEC2YR"),
        (lambda f: surveys.timss(f / "DEMO_G.xpt"), "IDSCHOOL"),
        (lambda f: surveys.pisa(samples.read("survey_pisa").iloc[:, :-1]), "79 of PISA's 80"),
        (lambda f: surveys.dhs(f / "ZZMR61FL.DTA", frame_counts=f / "frame_counts.csv"), "completed_households"),
    ],
)
def test_what_a_file_does_not_tell_is_asked_for_by_name(survey_files, make, message):
    with pytest.raises(jaxpl.InputError, match=message):
        make(survey_files)


def test_choices_can_be_overridden(survey_files):
    design = surveys.timss(survey_files / "bsgnzlm8.sav", strata=False, replicates=False, joint="independent")
    assert design.df == 30
    assert "Replicates: turned off" in repr(design)
    assert "Hájek" not in repr(design)


def test_one_domain_that_fails_does_not_lose_the_others():
    men = samples.read("survey_dhs")
    regions = surveys.dhs(men.assign(mv133=men["mv133"].where(men["mv024"] != 2)), cluster_share=1).split("mv024")
    with pytest.warns(jaxpl.DomainWarning, match="2"):
        fits = jaxpl.lmm("mv133 ~ mv012 + (1 | mv001)", regions, efficient=True)
    assert list(fits) == [1, 3]
    table = jaxpl.compare(fits).tidy().set_index(["fit", "parameter"])
    np.testing.assert_array_equal(table.loc[3, "se"], samples.errors(fits[3]))
    assert len(jaxpl.compare(fits).forest("mv012").axes) == 1


def test_a_file_without_stage_weights_says_where_to_find_them(survey_files):
    assert "school file: give that as merge" in str(surveys.pisa(survey_files / "students.sav"))
    men = surveys.dhs(survey_files / "ZZMR61FL.DTA")
    assert "frame_counts" in str(men)
    with pytest.raises(jaxpl.DesignError, match="cluster_share"):
        jaxpl.stagewise("mv133 ~ mv012 + (1 | mv001)", men, scaling="size")
