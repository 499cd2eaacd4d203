"""Results as plain data."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpl._version import __version__
from jaxpl.design._description import describe
from jaxpl.results import _tables
from jaxpl.results._overview import overview
from jaxpl.results._uncertainty import Members, of_parameters

FORMAT_VERSION = 1  # Keys may be added within a version. None is removed or changes its meaning.


def plain(value: Any) -> Any:
    """Python's own types, with None for a number that JSON cannot hold."""
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def to_dict(members: Members) -> dict[str, Any]:
    (model, counts, resampling), options = (
        (members[0].model, members[0].counts, members[0].resampling),
        members[0].model.options,
    )
    sample = model.sample
    return plain(
        {
            "format_version": FORMAT_VERSION,
            "jaxpl_version": __version__,
            "model": model.title,
            "estimator": model.estimator if model.method == "pairwise" else model.method,
            "notes": model.notes,
            "design": describe(sample),
            "standard_errors": f"sandwich ({options.information})" if resampling is None else resampling.method,
            "n_replicates": 0 if resampling is None else len(resampling.status),
            **overview(members)._asdict(),
            "domain_rows": sample.domain.sum(),
            "domain_psus": sample.psus.holding(sample.domain).sum(),
            "n_psus": counts.present.sum(),
            "effective_clusters": counts.effective_clusters,
            "cluster": list(map(str, sample.psus.columns)) if sample.is_clustered else None,
            "two_way": model.unit_names if sample.crossed else None,
            "held_fixed": [model.factor_names[factor] for factor in model.held_fixed],
            "cluster_weighting": options.cluster_weighting if model.method == "pairwise" else None,
            "small_sample": bool(options.small_sample),
            "rests_on_one_psu": members[0].fragile,
            "fixed_effects": _tables.fixed_table(members, 0.95, False),
            "variance_components": _tables.component_table(members),
            "family_parameters": _tables.family_table(members, 0.95),
            "residual_parameters": _tables.residual_table(members, 0.95),
            "parameter_names": model.parameter_names,
            "vcov": of_parameters(members).covariance,
        }
    )
