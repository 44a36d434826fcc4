"""The `ncc` command. Commands import what they need when they run, so that `--help` is quick."""

import os

# Our matrices are tiny, so OpenBLAS's threads would only spin on cores that the kernels and the server can use.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
