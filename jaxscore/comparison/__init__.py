"""Comparisons of forecasts: tests of equal accuracy, their tables, and the Murphy diagram."""
