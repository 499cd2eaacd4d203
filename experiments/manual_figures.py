"""Draw the README's and the manual's pictures of a PISA fit."""

import jaxpl
from experiments.harness import Study


def main() -> None:
    study = Study("pisa", __doc__, replicates=1)
    stages = {"ids": ["SCHOOLID", "STIDSTD"], "strata": "STRATUM3", "weights": ["W_FSCHWT", "condwt"]}
    design = jaxpl.SurveyDesign(jaxpl.datasets.pisa_nz(), **stages)
    fit = jaxpl.lmm("PV1MATH ~ ST04Q01 + MATHEFF + OPENPS + (1 | SCHOOLID)", design)
    for kind in ("estimates", "ranef"):
        study.save_figure(fit.plot(kind), f"_{kind}")


if __name__ == "__main__":
    main()
