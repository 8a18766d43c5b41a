"""Check results against R, and carry data to and from it. Needs R and the ``r`` extra."""

from spfuse.r._crosscheck import crosscheck
from spfuse.r._session import RError, RUnavailableError

__all__ = ["RError", "RUnavailableError", "crosscheck"]
