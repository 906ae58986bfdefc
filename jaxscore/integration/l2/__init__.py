"""Methods for the L² scores."""
