"""The built-in families of rows, by name."""

from jaxpl.families._bernoulli import Bernoulli
from jaxpl.families._gamma import Gamma
from jaxpl.families._negative_binomial import NegativeBinomial
from jaxpl.families._ordinal import Ordinal
from jaxpl.families._poisson import Poisson
from jaxpl.families._response import Response
from jaxpl.families._weibull import Weibull

RESPONSES: dict[str, type[Response]] = {
    kind.family: kind for kind in (Bernoulli, Poisson, NegativeBinomial, Ordinal, Gamma, Weibull)
}
