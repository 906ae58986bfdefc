"""The base classes of forecasts, and the forecasts that the engine has special methods for.

A forecast is the public object, and holds the user's parameters. Its law is the internal object
that has the formulas. Start with `base` and `law`, which define these two.

- `normal`, `low_rank`, `student`, `ensemble`, `histogram`, `mixture` and `joint` define public
  forecasts. The larger laws have files of their own: `elliptical`, `discrete` and `mixture_law`.
- `parametric`, `family_law` and `univariate` serve the families in `jaxscore.families`.
- `users_law` and `generic` serve users' subclasses, and `locating` finds where a distribution lies.
- `sampled`, `gaps` and `projections` compute with draws where there is no formula.
"""
