"""Filters: each turns cues and a motion model into an estimate."""

from gputrack.filters.appearance import Appearance
from gputrack.filters.motion import Motion
from gputrack.filters.particle import ParticleFilter

__all__ = ["Appearance", "Motion", "ParticleFilter"]
