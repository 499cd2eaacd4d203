"""A correlation of residuals that a user writes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from jaxpl._arrays import Scalar
from jaxpl._errors import InputError
from jaxpl._storage import stored


@stored("correlation")
@dataclass(frozen=True)
class Correlation:
    """The correlation of two rows' residuals within a group, for `lmm(..., correlation=)`.

    function: `f(first, second, **parameters)`, a JAX function of two rows. Each row gives its `columns` by name or by
        position, as in `first["age"]`. It must be symmetric in the two.
    group: the column that holds the groups, or several whose combinations do.
    parameters: names and starting values of its parameters, which are unbounded.

    A pickled fit refers to the function by name, so it must be importable, and not a lambda.
    """

    name: str
    function: Callable[..., Scalar]
    _: KW_ONLY
    columns: Sequence[str]
    group: str | Sequence[str]
    parameters: Mapping[str, float] = field(hash=False)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("A Correlation takes a name and then a function of two rows.")
        if not isinstance(self.parameters, Mapping) or not np.isfinite(list(self.parameters.values())).all():
            raise InputError("parameters must map each name to a starting value, as in {'log_range': 0.0}.")
        for name in ("columns", "group"):
            given = getattr(self, name)
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
        object.__setattr__(self, "parameters", dict(self.parameters))
