"""A cached property that threads do not queue for."""

from __future__ import annotations

import functools
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property  # noqa: TID251
else:

    class cached_property(functools.cached_property):  # noqa: TID251
        """Before Python 3.12, the standard one holds a lock that all instances share."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            if self.attrname in instance.__dict__:  # reached through super()
                return instance.__dict__[self.attrname]
            return instance.__dict__.setdefault(self.attrname, self.func(instance))
