"""Benchmarks and long trials. `make bench` runs them; docs/performance.md has the figures."""
