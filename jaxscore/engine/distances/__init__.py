"""The energy and variogram scores, which are means of distances."""
