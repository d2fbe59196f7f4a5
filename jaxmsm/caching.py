"""A cached property that threads do not queue for.

Before Python 3.12, that of `functools` holds one lock for all instances while it computes. Climbs
that run side by side would wait for each other, and those in lockstep would do so for ever.
"""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:
    import functools
    from contextlib import nullcontext

    class cached_property(functools.cached_property):
        def __init__(self, function: object) -> None:
            super().__init__(function)
            self.lock = nullcontext()


__all__ = ["cached_property"]
