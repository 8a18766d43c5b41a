"""A fit from a file, whose numbers are each valid but may not suit each other."""

from __future__ import annotations

from spfuse._errors import InputError, SpfuseError
from spfuse._inference.covariance.distribution import Inference
from spfuse._results.results import FusedResults
from spfuse._util.cached import cached_property


class LoadedFit(FusedResults):
    """Its standard errors are worked out on first use, so only then can they prove damaged."""

    @cached_property
    def _inference(self) -> Inference:
        try:
            inference = super()._inference
            covariance = inference.fit.covariance
            covariance.solve(covariance.gram.diagonal())  # factorises it
        except SpfuseError:
            raise
        except (ArithmeticError, RuntimeError, ValueError) as error:
            raise InputError(
                f"The loaded fit has no standard errors, as its file is damaged ({error}). Copy or "
                "save it again."
            ) from error
        return inference
