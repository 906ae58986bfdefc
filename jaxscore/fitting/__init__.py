"""Fitting by minimising a mean score: a forecast's parameters, or the weights of a pool.

`fit.py` poses a `problem.Problem` over the free `parameters`, and hands it to `quasi_newton` or
`first_order`. `saddles` restarts that search where parameters are tied, and `bootstrap` resamples
it. `copula_data` holds what is special to a copula, and `selection` chooses among copula families.

`combine.py` averages the terms from `experts` and `pool_terms` into a quadratic programme, which
`simplex` solves.
"""
