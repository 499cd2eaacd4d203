"""Regenerate Tables 10 and 11 of Lumley and Huang, on PISA 2012 New Zealand, beside the printed values."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

import jaxpl
from experiments.harness import Study

MODEL = "~ ST04Q01 * (PCGIRLS + SMRATIO) + MATHEFF + OPENPS + (1 + ST04Q01 | SCHOOLID)"
VALUES = {"SCORE": [f"PV{number}MATH" for number in range(1, 6)]}
NO = np.nan
# As printed, in the order of jaxpl's parameters.
PRINTED = {
    (10, "stagewise"): [467, 50, 60, 0.06, 40, 17, -97, 0.00, 803, 152, 29, 4901],
    (10, "stagewise_se"): [19, 21, 16, 0.12, 2.3, 2.2, 28, 0.11, 484, 87, 45, 165],
    (10, "pairwise"): [490, 69, 54, -0.03, 47, 14, -129, -0.07, 536, 250, 119, 4830],
    (10, "sandwich_se"): [17, 21, 16, 0.09, 2.0, 2.6, 33, 0.11, NO, NO, NO, NO],
    (10, "bootstrap_se"): [20, 22, 19, 0.11, 2.2, 2.9, 37, 0.14, 267, 135, 175, 227],
    (11, "pairwise"): [495, 63, 48, -0.04, 47, 13, -122, -0.05, 656, 142, 131, 4940],
    (11, "sandwich_se"): [18, 22, 17, 0.10, 2.4, 3.3, 35, 0.12, NO, NO, NO, NO],
    (11, "bootstrap_se"): [21, 23, 20, 0.12, 2.7, 3.7, 38, 0.14, 354, 202, 223, 292],
}


def one_table(table: int, n_replicates: int) -> pd.DataFrame:
    stages = {"ids": ["SCHOOLID", "STIDSTD"], "strata": "STRATUM3", "weights": ["W_FSCHWT", "condwt"]}
    design = jaxpl.SurveyDesign(jaxpl.datasets.pisa_nz(), **stages, joint="independent")
    formula, options = ("PV1MATH" + MODEL, {}) if table == 10 else ("SCORE" + MODEL, {"plausible_values": VALUES})
    pairwise = jaxpl.lmm(formula, design, efficient=False, **options)
    fits = jaxpl.compare(
        pairwise=pairwise,
        bootstrap=pairwise.resample(design.replicates("bootstrap", n=n_replicates, seed=2012)),
        stagewise=jaxpl.stagewise(formula, design, scaling="gk", small_sample=False, **options),
    )
    columns = {
        "stagewise": fits["stagewise", "estimate"],
        "stagewise_se": fits["stagewise", "se"],
        "pairwise": fits["pairwise", "estimate"],
        "sandwich_se": fits["pairwise", "se"],
        "bootstrap_se": fits["bootstrap", "se"],
    }
    both = {"table": table}
    for name, values in columns.items():
        both |= {name: values, f"printed_{name}": PRINTED.get((table, name), NO)}
    return pd.DataFrame(both).reset_index()


def figure(rows: pd.DataFrame):
    drawing, panels = pyplot.subplots(1, 2, figsize=(9, 4.2), sharey=True, layout="constrained")
    for axes, (table, part) in zip(panels, rows.groupby("table"), strict=True):
        for column, style, label in (("bootstrap_se", "o", "jaxpl"), ("printed_bootstrap_se", "x", "printed")):
            axes.plot(part[column] / part["sandwich_se"], part["parameter"], style, label=label)
        axes.axvline(1, color="0.7", linewidth=0.8)
        axes.set(title=f"Table {table}", xlabel="bootstrap SE / jaxpl's sandwich SE")
    panels[0].invert_yaxis()
    panels[0].legend(frameon=False)
    return drawing


def main() -> None:
    study = Study("paper_pisa", __doc__, replicates=1000, quick_replicates=20)
    rows = pd.concat(
        study.once(f"table{t}-{study.replicates}", lambda t=t: one_table(t, study.replicates)) for t in (10, 11)
    )
    study.save(rows)
    study.save_figure(figure(rows))


if __name__ == "__main__":
    main()
