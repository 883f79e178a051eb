"""Keeping the numerical libraries to the caller's thread."""

import os


def one_blas_thread() -> None:
    """Call it before NumPy loads: a pool of spinning threads would compete with the sample path."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
