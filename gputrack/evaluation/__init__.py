"""Score methods, or result files, on labelled sequences."""

from gputrack.evaluation.report import Report
from gputrack.evaluation.scoring import evaluate, score

__all__ = ["Report", "evaluate", "score"]
