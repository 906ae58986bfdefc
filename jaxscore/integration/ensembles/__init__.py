"""Scores that are means over an ensemble's members, and over pairs of them."""
