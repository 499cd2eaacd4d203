"""How well the estimators did, with the Monte Carlo error of each measure."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpl.reports._plot import study_panels


class Study(pd.DataFrame):
    """What `study` returns: one row for each estimator and parameter. `estimates` has every sample's."""

    _metadata = ["estimates", "level"]  # noqa: RUF012
    estimates: pd.DataFrame
    level: float

    def plot(self) -> Any:
        """A matplotlib figure of each parameter's bias, errors and coverage."""
        return study_panels(self, self.level)


def _mean(name: str, values: pd.Series) -> dict[str, float]:
    return {name: values.mean(), f"{name}_mcse": values.sem()}


def _share(name: str, is_so: pd.Series) -> dict[str, float]:
    share = is_so.mean()
    return {name: share, f"{name}_mcse": np.sqrt(share * (1 - share) / max(len(is_so), 1))}


def _measures(rows: pd.DataFrame) -> dict[str, Any]:
    """An interval that does not exist neither covers nor rejects."""
    truth = rows["truth"].iloc[0]
    fits = rows[rows["failure"] == ""]
    estimates = fits["estimate"]
    spread = estimates.std()
    squares = (estimates - estimates.mean()) ** 2
    covers = (fits["ci_low"] <= truth) & (truth <= fits["ci_high"])
    return {
        "truth": truth,
        "mean": estimates.mean(),
        **_mean("bias", estimates - truth),
        "spread": spread,
        "spread_mcse": squares.sem() / (2 * spread) if spread > 0 else np.nan,  # Estimates need not be normal.
        **_mean("mean_se", fits["se"]),
        **_share("coverage", covers if np.isfinite(truth) else covers[:0]),
        **_share("power", (fits["ci_low"] > 0) | (fits["ci_high"] < 0)),
        "n_fits": len(fits),
        "n_failed": len(rows) - len(fits),
    }


def performance(estimates: pd.DataFrame, level: float) -> Study:
    rows = {
        (label, parameter): _measures(rows)
        for label, of_estimator in estimates.groupby("estimator", sort=False)
        for parameter, rows in of_estimator.groupby("parameter", sort=False)
    }
    table = Study(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["estimator", "parameter"]))
    table.estimates = estimates
    table.level = level
    return table
