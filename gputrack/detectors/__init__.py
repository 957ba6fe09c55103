"""Detectors that need no download, and a schedule that runs any detector now and then."""

from gputrack.detectors.face import FaceDetector, with_torsos
from gputrack.detectors.loading import load
from gputrack.detectors.motion import MotionDetector
from gputrack.detectors.schedule import Schedule

__all__ = ["FaceDetector", "MotionDetector", "Schedule", "load", "with_torsos"]
