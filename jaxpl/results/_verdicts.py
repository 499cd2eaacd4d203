"""What the tests return."""

from typing import NamedTuple

import pandas as pd


class FTest(NamedTuple):
    """A test statistic with an F distribution under the hypothesis."""

    method: str
    statistic: float
    df_numerator: float
    df_denominator: float
    p_value: float

    def __str__(self) -> str:
        return (
            f"{self.method}: F = {self.statistic:.4g} on {self.df_numerator:.4g} and "
            f"{self.df_denominator:.4g} df, p = {self.p_value:.3g}"
        )


class DesignTest(NamedTuple):
    """An F test that the weights change nothing, and each parameter's two estimates."""

    method: str
    statistic: float
    df_numerator: float
    df_denominator: float
    p_value: float
    table: pd.DataFrame

    def __str__(self) -> str:
        return f"{FTest(*self[:5])}\n{self.table.to_string(float_format='{:.4g}'.format)}"
