"""Numerical integration over z, shared by the L² and level-set scores.

Both kinds of score integrate a function of the smoothed forecast g = f ∗ w against a weight h.
`problem.py` and `call.py` hold their common inputs. The integral is taken in one of three ways:

- In one or two variables, by Gauss-Legendre rules on short intervals. `panels.py` decides how short
  the intervals must be, `edges.py` places them, and `tiles.py` sums over them.
- On fixed nodes drawn from h, in any number of variables: `nodes.py` and `kernel_sums.py`.
- Exactly, if g is a step function: `lattice.py`.
"""
