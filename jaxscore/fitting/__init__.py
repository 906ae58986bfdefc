"""Minimising a mean score."""
