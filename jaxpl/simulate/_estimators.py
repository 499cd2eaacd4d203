"""The estimators that a simulation can name."""

from collections.abc import Mapping
from typing import Any

from jaxpl._errors import InputError, check_choice, suggest
from jaxpl._options import FIELDS, SCALINGS, Options
from jaxpl.results._model import Method

_NAMED: dict[str, tuple[Method, dict[str, Any]]] = {
    "pairwise": ("pairwise", {}),
    "efficient": ("pairwise", {"efficient": True}),
    "naive": ("naive", {}),
    **{f"stagewise_{scaling}": ("stagewise", {"scaling": scaling}) for scaling in SCALINGS},
}
_ONLY_FOR_PAIRS = {"efficient", "pairs", "cluster_weighting", "difference_weight", "relmat", "compress", "precision"}


def estimator_of(given: str | Mapping[str, Any], shared: Mapping[str, Any]) -> tuple[Method, Options]:
    """From a name, or from options among which `"estimator"` may be a name. They override the `shared` ones."""
    own = {"estimator": given} if isinstance(given, str) else dict(given)
    name = own.pop("estimator", "pairwise")
    check_choice("estimators", name, list(_NAMED))
    for unknown in {*own, *shared} - FIELDS.keys():
        raise InputError(f"The estimators have no option {unknown!r}.{suggest(unknown, FIELDS)}")
    method, implied = _NAMED[name]
    applicable = {key: value for key, value in shared.items() if method == "pairwise" or key not in _ONLY_FOR_PAIRS}
    published = {"efficient": False}  # Each name stands for an estimator as it was published, with its sandwich.
    return method, Options(**published | applicable | implied | own | {"progress": False})
