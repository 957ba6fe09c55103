"""A method, written as data."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from gputrack.base.errors import InputError
from gputrack.base.parts import Part, is_ours
from gputrack.cues.base import Cue
from gputrack.filters.backups import Backups
from gputrack.filters.base import Filter, check_parts
from gputrack.lifecycle.settings import Lifecycle


@dataclass(frozen=True, kw_only=True)
class Recipe(Part):
    """One filter, some cues, and the rules by which targets come and go.

    Args:
        filter: Turns the cues' likelihoods and a motion model into an estimate.
        cues: One or more appearance models.
        lifecycle: The thresholds of data association, births and retirement.
        name: For messages and reports.
        backups: Further trackers that vote with the main one, or None.
    """

    filter: Filter
    cues: tuple[Cue, ...]
    lifecycle: Lifecycle = field(default_factory=Lifecycle)
    name: str = "custom"
    backups: Backups | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_parts(self.filter, self.cues)
        if not isinstance(self.backups, Backups | None):
            raise InputError(
                f"backups={self.backups!r:.80} is wrong; give a gputrack.filters.Backups, or None"
            )

    @cached_property
    def built_in(self) -> bool:
        """Whether all parts are gputrack's own, and none is of a user's class."""
        second = () if self.backups is None else (self.backups.filter, self.backups.cues)
        return all(is_ours(type(part)) for part in _walk((self, second)))

    def with_settings(self, **settings: Any) -> "Recipe":
        """Return a copy in which each setting is changed in the one part that has it.

        Args:
            **settings: New values, under the names of the parts' fields.

        Returns:
            The changed recipe.
        """
        owners: dict[str, list[str]] = {}
        for part in _walk(self):
            for name in _settings(part):
                owners.setdefault(name, []).append(type(part).__name__)
        for name, value in settings.items():
            if name not in owners:
                known = ", ".join(sorted(key for key in owners if len(owners[key]) == 1))
                raise InputError(f"{name}={value!r} is no setting of {self.name}; use: {known}")
            if len(owners[name]) > 1:
                raise InputError(
                    f"{name}={value!r} could mean {' or '.join(owners[name])}; "
                    "build a Recipe with the part that you mean"
                )
        return _changed(self, settings)


def _settings(part: Part) -> list[str]:
    """Name a part's fields. The backups' filter and cues would make most names mean two things."""
    closed = ("filter", "cues") if isinstance(part, Backups) else ()
    return [item.name for item in fields(part) if item.name not in closed]


def _walk(value: Any) -> Iterator[Part]:
    if isinstance(value, Part):
        yield value
        value = tuple(getattr(value, name) for name in _settings(value))
    if isinstance(value, tuple):
        for item in value:
            yield from _walk(item)


def _changed(value: Any, settings: dict[str, Any]) -> Any:
    if isinstance(value, tuple):
        return tuple(_changed(item, settings) for item in value)
    if not isinstance(value, Part) or not settings:
        return value
    new = {name: _changed(getattr(value, name), settings) for name in _settings(value)}
    return replace(value, **(new | {name: settings[name] for name in new.keys() & settings}))
