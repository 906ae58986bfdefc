"""Readers for files as people download and save them."""

from jaxscore.io._prices import read_prices
from jaxscore.io._survey import read_ecb_spf

__all__ = ["read_ecb_spf", "read_prices"]
