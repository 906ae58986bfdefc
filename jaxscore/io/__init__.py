"""Readers for files of prices and survey forecasts, in the forms that people download and save."""

from jaxscore.io._survey import read_ecb_spf
from jaxscore.io.prices.reader import read_prices

__all__ = ["read_ecb_spf", "read_prices"]
