"""Benchmarks against other libraries and hand-written JAX: `make bench` and `make accuracy`."""
