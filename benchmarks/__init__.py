"""Benchmarks and long trials. `make bench` runs them; docs/performance.md has the figures."""

import os

for _pool in ("OPENBLAS", "OMP", "MKL"):  # as in the service
    os.environ.setdefault(f"{_pool}_NUM_THREADS", "1")
