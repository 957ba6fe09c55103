"""The hot operations: plain torch definitions here, their twins in `numba/` and `triton/`."""
