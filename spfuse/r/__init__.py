"""Check results against R, and carry data to and from it. Needs R and the ``r`` extra."""

from spfuse.r._convert import from_r, to_r
from spfuse.r._crosscheck import crosscheck
from spfuse.r._session import RError, RUnavailableError
from spfuse.r._status import status

__all__ = ["RError", "RUnavailableError", "crosscheck", "from_r", "status", "to_r"]
