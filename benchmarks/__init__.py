"""Measurements. Each module is a command: `scripts/benchmark NAME`."""

import os

# Before numpy loads: every contender gets one thread, as a worker does.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
