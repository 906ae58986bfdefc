"""Methods for the level-set scores."""
