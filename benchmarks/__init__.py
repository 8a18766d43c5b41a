"""Accuracy, speed and memory beside other tools. Run ``python -m benchmarks [name ...]``."""

import os

# Both sides of every comparison get one thread. This must precede the import of numpy.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
