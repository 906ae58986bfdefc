"""Univariate forecast families, and wrappers that censor or truncate any of them.

Most files hold one family, which declares its formulas as `Parametric` describes. In those formulas
F is the CDF, f is the density, y is the observation, and X and X′ are independent draws. `foreign`
converts the distributions of other libraries into these families.
"""
