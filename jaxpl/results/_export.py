"""Results as plain data."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpl._version import __version__

if TYPE_CHECKING:
    from jaxpl.results._fit import Fit

FORMAT_VERSION = 1


def _plain(value: Any) -> Any:
    """Python's own types, with None for a number that JSON cannot hold."""
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def to_dict(fit: "Fit") -> dict[str, Any]:
    source, resampling = fit._first.source, fit._first.resampling
    plain_values = "formula n_obs n_pairs n_imputations converged singular df deviance sigma2 theta n_failed_replicates"
    return _plain(
        {
            "format_version": FORMAT_VERSION,
            "jaxpl_version": __version__,
            "model": source.title,
            "design": source.design._describe(),
            "standard_errors": f"sandwich ({source.options.information})" if resampling is None else resampling.method,
            "n_replicates": 0 if resampling is None else len(resampling.status),
            **{name: getattr(fit, name) for name in plain_values.split()},
            "fixed_effects": fit.tidy(),
            "variance_components": fit.varcomp(),
            "family_parameters": fit.family_parameters(),
            "parameter_names": fit._names,
            "vcov": fit.vcov("all").to_numpy(),
            "optimiser": fit.optimiser._asdict(),
        }
    )
