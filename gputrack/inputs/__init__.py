"""Frames, boxes and detections become canonical tensors here, and nowhere else."""
