"""The hot operations. Each module holds plain torch definitions; `numba/` and `triton/` hold twins."""
