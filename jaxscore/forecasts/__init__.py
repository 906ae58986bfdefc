"""Forecast families, one a file."""
