"""The computation behind every score: one driver, and one folder per kind of score."""
