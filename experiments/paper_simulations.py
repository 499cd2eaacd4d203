"""Regenerate Tables 1-9 of Lumley and Huang, and set them beside the printed values."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from experiments import paper_settings
from experiments.harness import HERE, Study
from jaxpl import simulate

PARAMETERS = {
    "Intercept": "intercept",
    "z": "z",
    "x": "x",
    "var(Intercept | cluster)": "var_intercept",
    "var(z | cluster)": "var_z",
    "var(Residual)": "sigma2",
}


def errors(table: int, replicates: range) -> pd.DataFrame:
    """Each estimator's difference from maximum likelihood on the whole population."""
    formula = paper_settings.formula(table)
    populations, designs = zip(*(paper_settings.draw(table, number) for number in replicates), strict=True)
    census = simulate.fit_many(formula, populations, "naive").droplevel("estimator")
    fits = pd.concat(
        [
            simulate.fit_many(formula, designs, ["naive", "pairwise", "stagewise_size", "stagewise_gk"]),
            simulate.fit_many(formula, map(paper_settings.with_doubled_weights, designs), "stagewise_none"),
        ]
    )
    differences = fits[list(PARAMETERS)].sub(census[list(PARAMETERS)], level="sample").rename(columns=PARAMETERS)
    return differences.assign(
        table=table, failed=~fits["converged"].mul(census["converged"], level="sample").astype(bool)
    ).reset_index()


def beside_printed(differences: pd.DataFrame) -> pd.DataFrame:
    """Bias is the median error, and SE 1.4826 median absolute deviations, both times 100."""
    keys, names = ["table", "estimator", "parameter"], list(PARAMETERS.values())
    long = differences.melt(["table", "estimator", "failed"], names, "parameter").groupby(keys, sort=False)
    ours = pd.DataFrame(
        {
            "bias": 100 * long["value"].median(),
            "se": 100 * long["value"].agg(lambda values: 1.4826 * (values - values.median()).abs().median()),
            "failed": long["failed"].sum(),
        }
    )
    printed = pd.read_csv(HERE / "printed_tables_1_to_9.csv").melt(
        ["table", "estimator", "statistic_x100"], names, "parameter"
    )
    cells = ours.join(printed.pivot(index=keys, columns="statistic_x100", values="value").add_prefix("printed_"))
    cells["bias_agrees"] = (cells["bias"] - cells["printed_bias"]).abs() <= 0.2 * cells["printed_se"] + 0.05
    cells["se_agrees"] = (cells["se"] - cells["printed_se"]).abs() <= 0.2 * cells["printed_se"] + 0.05
    return cells.reset_index().sort_values(["table", "estimator"], kind="stable")


def figure(cells: pd.DataFrame):
    drawing, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
    for estimator, rows in cells.groupby("estimator"):
        left.plot(rows["printed_bias"], rows["bias"], ".", label=estimator)
        right.plot(rows["printed_se"], rows["se"], ".")
    for axes, title in ((left, "Bias × 100"), (right, "SE × 100")):
        limits = np.array(axes.get_xlim()).clip(-np.inf if axes is left else 0.05)
        axes.plot(limits, limits, color="0.7", linewidth=0.8, zorder=0)
        scale = "symlog" if axes is left else "log"
        axes.set(xscale=scale, yscale=scale, title=title, xlabel="printed", ylabel="jaxpl")
    left.legend(frameon=False)
    return drawing


def main() -> None:
    study = Study("paper_simulations", __doc__, replicates=1000)
    tables = [9] if study.quick else range(1, 10)
    cells = beside_printed(
        pd.concat(study.in_blocks(f"table{t}", lambda block, t=t: errors(t, block), 250) for t in tables)
    )
    study.save(cells, show=False)
    study.save_figure(figure(cells))
    outside = cells[~(cells["bias_agrees"] & cells["se_agrees"])]
    print(f"{len(outside)} of {len(cells)} cells are outside the tolerance:\n{outside.to_string(index=False)}")


if __name__ == "__main__":
    main()
