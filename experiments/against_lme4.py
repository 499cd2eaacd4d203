"""The efficient estimator beside lme4's maximum likelihood, on unweighted real data from R's mlmRev.

The models are those of mlmRev's own examples and tests, with three more for Hsb82 and one for egsingle.
It needs R with mlmRev.
"""

import io
import subprocess

import pandas as pd

import jaxpl
from experiments.baselines import r_has
from experiments.harness import Study

# Each data set's top level, and its models.
MODELS = {
    ("Hsb82", "school"): [
        "mAch ~ meanses * cses + sector * cses + (cses | school)",
        "mAch ~ ses + (1 | school)",
        "mAch ~ ses + (ses | school)",
        "mAch ~ ses + sector + (ses | school)",
    ],
    ("Exam", "school"): [
        "normexam ~ standLRT + sex + schgend + (1 | school)",
        "normexam ~ standLRT + sex + type + (standLRT | school)",
    ],
    ("egsingle", "schoolid"): [
        "math ~ year * size + female + (1 | childid) + (1 | schoolid)",
        "math ~ year + female + black + lowinc + (1 | childid) + (1 | schoolid)",
        "math ~ year + (1 | childid) + (1 | schoolid)",
        "math ~ year + (year | childid) + (1 | schoolid)",
        "math ~ year + (1 | childid) + (year | schoolid)",
        "math ~ year + (year | childid) + (year | schoolid)",
    ],
    ("Chem97", "lea"): ["score ~ gcsecnt + (1 | school) + (1 | lea)"],
}

# The CSV round trip puts the levels of factors in the order that jaxpl gives them.
_DATA = "write.csv(mlmRev::{name}, row.names = FALSE)"
_LME4 = """
suppressMessages(library(lme4))
data <- read.csv(file("stdin"))
fit <- lmer({formula}, data, REML = FALSE, control = lmerControl(optimizer = "bobyqa"))
x <- getME(fit, "X"); a <- getME(fit, "A")
solved <- as.matrix(x - crossprod(a, solve(tcrossprod(a) + Diagonal(nrow(a)), a %*% x)))
influence <- rowsum(solved * c(getME(fit, "y") - x %*% fixef(fit)), data${top}) %*% solve(crossprod(x, solved))
robust <- sqrt(colSums(influence^2) * nrow(influence) / (nrow(influence) - 1))
write.csv(data.frame(estimate = fixef(fit), se = sqrt(diag(vcov(fit))), robust))
"""


def from_r(script: str, given: str = "") -> pd.DataFrame:
    return pd.read_csv(io.StringIO(subprocess.check_output(["Rscript", "-e", script], input=given, text=True)))


def named_as(fit, names: pd.Index) -> pd.DataFrame:
    """R writes levels without brackets, and may put an interaction's variables in another order."""
    known = {frozenset(name.split(":")): name for name in names}
    terms = fit.coef().index.str.replace(r"\[T\.|\]", "", regex=True)
    return fit.tidy().set_axis(pd.Index([known[frozenset(term.split(":"))] for term in terms], name="term"))


def comparison(name: str, top: str, formula: str) -> pd.DataFrame:
    data = from_r(_DATA.format(name=name))
    theirs = from_r(_LME4.format(formula=formula, top=top), data.to_csv(index=False))
    theirs = theirs.set_index(theirs.iloc[:, 0].str.strip("()").rename("term"))
    design = jaxpl.SurveyDesign(data, top)
    ours, papers = (named_as(jaxpl.lmm(formula, design, efficient=choice), theirs.index) for choice in (True, False))
    columns = {
        "distance": (ours["estimate"] - theirs["estimate"]) / theirs["se"],
        "se_over_robust": ours["se"] / theirs["robust"],
        "papers_distance": (papers["estimate"] - theirs["estimate"]) / theirs["se"],
    }
    return pd.DataFrame({"data": name, "formula": formula, **columns}).reset_index()


def main() -> None:
    study = Study("against_lme4", __doc__, replicates=1)
    if not r_has("mlmRev"):
        raise SystemExit("This study needs R with the package mlmRev.")
    study.save(pd.concat(comparison(*source, formula) for source, formulas in MODELS.items() for formula in formulas))


if __name__ == "__main__":
    main()
