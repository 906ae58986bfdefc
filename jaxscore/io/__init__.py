"""Readers for files as people download and save them."""

from jaxscore.io._prices import read_prices

__all__ = ["read_prices"]
