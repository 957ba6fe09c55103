"""A quick `dataclasses.replace`, for the records that each step copies several times.

It calls no `__init__`, so it is only for a dataclass without checks and cached properties. mypy
sees the standard one, and checks the names and types of the changes.
"""

from typing import TYPE_CHECKING

__all__ = ["replace"]

if TYPE_CHECKING:
    from dataclasses import replace
else:

    def replace(record: object, /, **changes: object) -> object:
        """Return a copy of `record` with `changes` to its fields."""
        new = object.__new__(type(record))
        vars(new).update(vars(record), **changes)
        return new
