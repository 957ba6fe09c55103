"""Cues: each says how well boxes match their targets."""

from gputrack.cues.base import Cue
from gputrack.cues.color import ColorHistogram
from gputrack.cues.contour import BorderGradient, Contour
from gputrack.cues.mixture import SpatialMixture

__all__ = ["BorderGradient", "ColorHistogram", "Contour", "Cue", "SpatialMixture"]
