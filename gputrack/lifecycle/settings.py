"""The rules by which targets come and go."""

from dataclasses import dataclass

from gputrack.parts import Part, number


@dataclass(frozen=True, kw_only=True)
class Lifecycle(Part):
    """A target that is out of view is OCCLUDED, and LOST after `lost_after` seconds."""

    lost_after: float = number(0.5)
