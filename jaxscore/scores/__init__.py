"""The public scores: check the input, choose a method."""
