"""Preparation and pairwise sums that the scores of ensembles share."""
