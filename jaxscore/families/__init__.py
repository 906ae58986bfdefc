"""Families of one variable, each from its formulas; and wrappers of any of them."""
