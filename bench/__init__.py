"""Benchmarks: `make bench` and `make accuracy`."""
