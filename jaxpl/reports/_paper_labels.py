"""The parameters' names in a paper's words."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from jaxpl._errors import InputError, suggest
from jaxpl.models._model import Component
from jaxpl.reports._columns import Factors

_CONTEXTUAL = re.compile(r"group_(mean|center)\(([^,()]+), *([^,()]+)\)")
_CODED = re.compile(r"C\(([^,()]+)[,)].*")


@dataclass
class PaperLabels:
    """A user's label can be for a whole row, a variable, one of its levels or a grouping factor."""

    given: Mapping[str, str]
    factors: Mapping[str, Factors]
    _seen: set[str] = field(default_factory=set)

    def _label(self, name: str, otherwise: str) -> str:
        self._seen.add(name)
        return str(self.given.get(name, otherwise))

    def _variable(self, name: str, level: str | None) -> str:
        if match := _CONTEXTUAL.fullmatch(name):
            variable, group = (self._label(own, own) for own in match.groups()[1:])
            return self._label(
                name, f"{variable}, {group} mean" if match[1] == "mean" else f"{variable}, within {group}"
            )
        if level is None:
            return self._label(name, name)
        column = _CODED.sub(r"\1", name)
        plain = f"{self._label(name, self._label(column, column))}: {level}"
        return self._label(f"{name}[T.{level}]", self._label(f"{name}[{level}]", plain))

    def of_term(self, name: str) -> str:
        variables = (self._variable(*own) for own in self.factors.get(name, [(name, None)]))
        return self._label(name, " \N{MULTIPLICATION SIGN} ".join(variables))

    def of_component(self, component: Component) -> str:
        group = self._label(component.group, component.group)
        if component.term1 is None or component.term2 is None:
            return self._label(component.name, f"{group} variance")
        terms = ", ".join(map(self.of_term, dict.fromkeys([component.term1, component.term2])))
        kind = "Variance" if component.term1 == component.term2 else "Covariance"
        return self._label(component.name, f"{kind}: {terms} ({group})")

    def of_statistic(self, name: str, factors: Collection[str]) -> str:
        """Such as `ICC (school)`."""
        for factor in factors:
            if name.endswith(ending := f" ({factor})"):
                kind = name.removesuffix(ending)
                return self._label(name, f"{self._label(kind, kind)} ({self._label(factor, factor)})")
        return self._label(name, name)

    def check_all_used(self) -> None:
        for name in self.given:
            if name not in self._seen:
                raise InputError(
                    f"There is a label for {name!r}, but no such name in the table.{suggest(name, self._seen)}"
                )
