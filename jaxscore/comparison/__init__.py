"""Tests of equal accuracy, and tables of their results."""
