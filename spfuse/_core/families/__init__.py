"""The distributions of the response, by the names that users and saved files give them."""

from spfuse._core.families.base import Family
from spfuse._core.families.binomial import Binomial
from spfuse._core.families.counts import NegativeBinomial, Poisson
from spfuse._core.families.gaussian import Gaussian

FAMILIES: dict[str, Family] = {
    family.name: family for family in (Gaussian(), Poisson(), Binomial(), NegativeBinomial())
}
