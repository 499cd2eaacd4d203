"""Several fits side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxpl._errors import InputError
from jaxpl.results._fit import Fit


def compare(*fits: Any, **named: Fit) -> pd.DataFrame:
    """Estimates and standard errors of several fits: one row per parameter, two columns per fit.

    Takes fits, a list of them, a dictionary from label to fit, or fits as keyword arguments.
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    labelled = dict(given) if isinstance(given, Mapping) else {f"fit {i}": fit for i, fit in enumerate(given, 1)}
    labelled |= named
    if not labelled or not all(isinstance(fit, Fit) for fit in labelled.values()):
        raise InputError("compare takes fits, as in compare(pairwise=first, stagewise=second).")
    tables = {
        label: pd.DataFrame({"estimate": fit._all.estimate, "se": fit._all.se}, fit._names)
        for label, fit in labelled.items()
    }
    fixed = [name for fit in labelled.values() for name in fit._recipe.fixed_names]
    order = dict.fromkeys([*fixed, *(name for fit in labelled.values() for name in fit._names)])
    return pd.concat(tables, axis=1).reindex(list(order)).rename_axis("parameter")
