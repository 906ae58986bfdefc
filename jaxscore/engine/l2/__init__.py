"""The L² scores of Section 3 of the paper, such as the CRPS and the MCRPS."""
