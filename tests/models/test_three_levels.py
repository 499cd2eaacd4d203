"""Stagewise and naive fits with three nested levels, against likelihoods written out in full."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxpl
from tests import paper, samples

LINEAR = "y ~ x + (1 + x | school) + (1 | room)"
BINARY = "yes ~ x + (1 | school/room)"
NODES, MASSES = np.polynomial.hermite_e.hermegauss(60)


@pytest.fixture(scope="module")
def rooms():
    generator = np.random.default_rng(5)
    school = np.repeat(np.arange(24), 12)
    room = np.repeat(np.arange(72), 4)
    x, error = generator.normal(size=(2, len(room)))
    eta = 0.5 * x + generator.normal(size=24)[school] + generator.normal(size=72)[room]
    data = pd.DataFrame({"school": school, "room": room, "x": x, "item": np.arange(len(x)) % 8})
    data["y"] = eta + 0.6 * x * generator.normal(size=24)[school] + error
    data["yes"] = generator.random(len(x)) < special.expit(eta)
    data["w1"] = generator.uniform(1, 5, 24)[school]
    data["w2"] = generator.integers(1, 3, 72)[room]
    data["w3"] = generator.integers(1, 3, len(x))
    return data.sample(frac=0.9, random_state=1).reset_index(drop=True)


def design(data):
    return jaxpl.SurveyDesign(data, ["school", "room", None], weights=["w1", "w2", "w3"], joint="independent")


def normal_logliks(data, parameters):
    """Of each school, with rows and rooms repeated by their whole-number weights."""
    intercept, slope, a, b, c, between_rooms, sigma2 = parameters
    found = []
    for _, own in data.groupby("school"):
        own = own.loc[own.index.repeat(own["w3"])]
        own = pd.concat([own, own[own["w2"] == 2].assign(room=lambda rows: -1 - rows["room"])])
        z = np.column_stack([np.ones(len(own)), own["x"]])
        shared = np.equal.outer(*[own["room"].to_numpy()] * 2)
        covariance = z @ [[a, b], [b, c]] @ z.T + between_rooms * shared + sigma2 * np.eye(len(own))
        found.append(own["w1"].iloc[0] * stats.multivariate_normal.logpdf(own["y"], z @ [intercept, slope], covariance))
    return np.array(found)


def logistic_logliks(data, parameters):
    intercept, slope, outer, inner = parameters
    effects = np.sqrt(outer) * NODES[:, None] + np.sqrt(inner) * NODES
    eta = (intercept + slope * data["x"].to_numpy())[:, None, None] + effects
    rows = data["w3"].to_numpy()[:, None, None] * special.log_expit(np.where(data["yes"], 1, -1)[:, None, None] * eta)
    first = data.groupby("room").first()
    of_rooms = np.array([rows[data["room"] == room].sum(0) for room in first.index])
    of_rooms = first["w2"].to_numpy()[:, None] * special.logsumexp(of_rooms, 2, MASSES / MASSES.sum())
    of_schools = pd.DataFrame(of_rooms).groupby(first["school"].to_numpy()).sum()
    return data.groupby("school")["w1"].first().to_numpy() * special.logsumexp(of_schools, 1, MASSES / MASSES.sum())


def differences(function, point, step=1e-3):
    return np.stack([function(point + move) - function(point - move) for move in step * np.eye(len(point))], -1) / (
        2 * step
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "logliks"),
    [(LINEAR, {"information": "observed"}, normal_logliks), (BINARY, {"family": "binomial"}, logistic_logliks)],
    ids=["linear", "logistic"],
)
def test_the_optimum_and_the_sandwich(rooms, formula, options, logliks):
    fit = pickle.loads(pickle.dumps(paper.stagewise(formula, design(rooms), scaling="none", **options)))
    point = samples.estimates(fit)

    def scores(at):
        return differences(lambda moved: logliks(rooms, moved), at)

    influence = scores(point) @ np.linalg.inv(-differences(lambda at: scores(at).sum(0), point))
    np.testing.assert_allclose(influence.sum(0) / samples.errors(fit), 0, atol=2e-3)
    np.testing.assert_allclose(np.sqrt(24 * influence.var(0, ddof=1)), samples.errors(fit), rtol=3e-3)
    assert set(fit.ranef()["group"]) == set(fit.icc().index)


@pytest.mark.slow
def test_a_replicate_is_a_refit_and_the_order_of_the_terms_does_not_matter(rooms):
    fit = paper.stagewise(LINEAR, design(rooms), scaling="gk", small_sample=False)
    found = fit.resample(design(rooms).replicates("jackknife")).replicate_estimates.iloc[0]
    refit = paper.stagewise("y ~ x + (1 | room) + (1 + x | school)", design(rooms.query("school > 0")), scaling="gk")
    np.testing.assert_allclose(found[refit.vcov("all").index], samples.estimates(refit), atol=1e-5)


@pytest.mark.slow
def test_a_plain_frame_with_two_way_errors_and_few_psus(rooms):
    plain = paper.naive_ml(LINEAR, rooms)
    assert plain.df == 23
    two_way = paper.naive_ml(LINEAR, rooms, cluster=["school", "item"])
    np.testing.assert_allclose(samples.estimates(two_way), samples.estimates(plain), atol=1e-6)
    assert (samples.errors(two_way) >= samples.errors(plain) * (1 - 1e-6)).all()
    jackknife = plain.resample(jaxpl.SurveyDesign(rooms, "school").replicates("jackknife"))
    np.testing.assert_allclose(paper.naive_ml(LINEAR, rooms, small_sample=True).se(), jackknife.se(), rtol=0.03)
