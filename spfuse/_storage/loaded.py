"""A fit from a file, whose numbers are each valid but may not suit each other."""

from __future__ import annotations

from spfuse._errors import InputError, SpfuseError
from spfuse._inference.covariance.distribution import Inference
from spfuse._inference.estimate.record import Estimate
from spfuse._util.cached import cached_property


class LoadedEstimate(Estimate):
    """Its standard errors are worked out on first use, so only then can they prove damaged."""

    @cached_property
    def inference(self) -> Inference:
        try:
            inference = super().inference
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
