"""Filters: each turns cues and a motion model into an estimate."""

from gputrack.filters.appearance import Appearance
from gputrack.filters.ensemble import Backup, Ensemble
from gputrack.filters.fusion import Fusion
from gputrack.filters.hypotheses import Hypotheses
from gputrack.filters.kalman import KalmanMeanShift
from gputrack.filters.mean_shift import MeanShift
from gputrack.filters.motion import Motion
from gputrack.filters.particle import ParticleFilter
from gputrack.filters.proposal import KalmanParticleFilter
from gputrack.filters.ring import Ring
from gputrack.filters.search import Search

__all__ = [
    "Appearance",
    "Backup",
    "Ensemble",
    "Fusion",
    "Hypotheses",
    "KalmanMeanShift",
    "KalmanParticleFilter",
    "MeanShift",
    "Motion",
    "ParticleFilter",
    "Ring",
    "Search",
]
