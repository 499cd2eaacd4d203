"""Wrote released_0.1.0.pickle.gz, when run with jaxpl at commit 8cca334. All data are made up."""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpl
from jaxpl import core, simulate

TABLE = ["estimate", "se", "ci_low", "ci_high"]


def people():
    data = simulate.population(40, 6, n_strata=4, beta=(0, 1, 0.5), sd=(1, 0.4, 1), seed=1)
    data["z2"], data["y2"] = data["z"] + np.cos(data["unit"]), data["y"] + np.sin(data["unit"])
    data["yes"] = np.where(data["y"] > 1, "yes", "no")
    data["count"] = np.abs(data["y"]).round()
    data["kind"], data["x %"] = np.resize(["a", "__b", "c"], len(data)), data["x"] ** 2
    data["income"] = np.exp(14 + data["x"] / 2).astype(int)
    return data


def read_off(fit, new):
    """What a stored fit must still give."""
    parts = fit.tidy()[TABLE], fit.varcomp()[TABLE], fit.icc()[TABLE], fit.predict(), fit.ranef()["estimate"]
    parts += (fit.wald_test("x").statistic, fit.n_obs, fit.n_pairs, fit.deviance, fit.influence())
    return np.concatenate([np.ravel(part) for part in (*parts, *([] if new is None else [fit.predict(new)]))])


def new_rows():
    return people().head(9).assign(Z=lambda data: data["z"])


def main():
    warnings.simplefilter("ignore")
    design = simulate.sample(people(), ["cluster", "unit"], [None, 4], strata="stratum", seed=2)
    data = design.data.assign(w=design.weights)
    final = jaxpl.SurveyDesign.from_final_weights(data, "cluster", "w", cluster_share=0.5)
    known = jaxpl.SurveyDesign(data, "cluster", joint=np.full((len(data), len(data)), 0.4))
    bootstrap = design.replicates("bootstrap", n=8, seed=3)
    supplied = jaxpl.ReplicateWeights(bootstrap.to_frame(), method="bootstrap")
    plain, related = "y ~ x + (1 | cluster)", pd.DataFrame(np.kron(np.eye(20), [[1, 0.5], [0.5, 1]]))
    own = jaxpl.Family("own", core.gaussian_loglik, residual_variance=True)
    transforms = "y ~ x + poly(z, 2) + scale(`x %`) + I(z2 - z2.mean()) + C(stratum, Sum) + kind + (1 + z | cluster)"
    fits = {
        "transforms": jaxpl.lmm(transforms, design),
        "pooled": jaxpl.lmm(
            "S ~ x + center(Z) + (1 | cluster)",
            design.subset("stratum > 0"),
            plausible_values={"S": ["y", "y2"], "Z": ["z", "z2"]},
            cluster_weighting="units",
        ).resample(bootstrap),
        "all pairs": jaxpl.lmm(plain, final, pairs="all", information="observed", compress=False),
        "known pairs": jaxpl.lmm(plain, known),
        "related": jaxpl.lmm(plain, design, relmat={"cluster": related}),
        "logit": jaxpl.glmm("yes ~ x + (1 | cluster)", design, family="binomial"),
        "probit": jaxpl.glmm("yes ~ x + (1 | cluster)", design, family="binomial", link="probit"),
        "poisson": jaxpl.glmm("count ~ x + (1 | cluster)", design, family="poisson", offset="z2"),
        "own family": jaxpl.glmm(plain, design, family=own),
        "stagewise": jaxpl.stagewise(plain, design, scaling="size"),
        "naive": jaxpl.naive_ml(plain, data),
        "overflow": jaxpl.lmm("y ~ x + I(income^4) + (1 | cluster)", design),
    }
    # This version recentred z2 on new data, so its predictions are right only for the fitted rows.
    new = dict.fromkeys(fits, new_rows()) | {"transforms": data, "overflow": None}
    refits = ("transforms", "logit", "stagewise")
    expected = {name: read_off(fit, new[name]).tolist() for name, fit in fits.items()}
    expected |= {f"{name} resampled": fits[name].resample(bootstrap).se().tolist() for name in refits}
    expected |= {f"{name} tested": fits[name].ratio_test("x").statistic for name in refits}
    stored = {"design": design, "bootstrap": bootstrap, "supplied": supplied, "fits": fits, "expected": expected}
    Path(__file__).with_name("released_0.1.0.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))


if __name__ == "__main__":
    main()
