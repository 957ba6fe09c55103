"""A method, written as data."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from gputrack.base.errors import InputError
from gputrack.base.parts import Part, is_ours
from gputrack.cues.base import Cue
from gputrack.filters.base import Filter, check_parts
from gputrack.filters.ensemble import Backup, Ensemble
from gputrack.lifecycle.settings import Lifecycle


@dataclass(frozen=True, kw_only=True)
class Recipe(Part):
    """One filter, some cues, and the rules by which targets come and go.

    Args:
        filter: Turns the cues' likelihoods and a motion model into an estimate.
        cues: One or more appearance models.
        lifecycle: The thresholds of data association, births and retirement.
        name: For messages and reports.
        ensemble: Further trackers that vote with the main one, or None.
    """

    filter: Filter
    cues: tuple[Cue, ...]
    lifecycle: Lifecycle = field(default_factory=Lifecycle)
    name: str = "custom"
    ensemble: Ensemble | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_parts(self.filter, self.cues)
        if not isinstance(self.ensemble, Ensemble | None):
            raise InputError(
                f"ensemble={self.ensemble!r:.80} is wrong; give a gputrack.filters.Ensemble or None"
            )

    @property
    def backups(self) -> tuple[Backup, ...]:
        """The trackers of the ensemble, if there is one."""
        return () if self.ensemble is None else self.ensemble.backups

    @cached_property
    def built_in(self) -> bool:
        """Whether all parts are gputrack's own, and none is of a user's class."""
        return all(is_ours(type(part)) for part in _walk(self, backups=True))

    def with_settings(self, **settings: Any) -> "Recipe":
        """Return a copy in which each setting is changed in the one part that has it.

        Args:
            **settings: New values, under the names of the parts' fields.

        Returns:
            The changed recipe.
        """
        if "ensemble" in settings:
            # It goes in first, so that the other settings reach it.
            return replace(self, ensemble=settings.pop("ensemble")).with_settings(**settings)
        owners: dict[str, list[str]] = {}
        # The backups' parts would make most names mean several things.
        for part in _walk(self, backups=False):
            for item in fields(part):
                owners.setdefault(item.name, []).append(type(part).__name__)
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


def _walk(value: Any, *, backups: bool) -> Iterator[Part]:
    if isinstance(value, Part) and (backups or not isinstance(value, Backup)):
        yield value
        value = tuple(getattr(value, item.name) for item in fields(value))
    if isinstance(value, tuple):
        for item in value:
            yield from _walk(item, backups=backups)


def _changed(value: Any, settings: dict[str, Any]) -> Any:
    if isinstance(value, tuple):
        return tuple(_changed(item, settings) for item in value)
    if not isinstance(value, Part) or isinstance(value, Backup) or not settings:
        return value
    new = {item.name: _changed(getattr(value, item.name), settings) for item in fields(value)}
    return replace(value, **(new | {name: settings[name] for name in new.keys() & settings}))
