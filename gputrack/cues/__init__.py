"""Cues: each says how well boxes match their targets."""

from gputrack.cues.base import Cue
from gputrack.cues.color import ColorHistogram

__all__ = ["ColorHistogram", "Cue"]
