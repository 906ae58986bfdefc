"""The scores that read a forecast's density, CDF, quantiles or moments, with no integral."""
