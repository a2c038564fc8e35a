"""Argument checks, and the settings of Numba, BLAS and the memory allocator."""
