"""The level-set scores of Section 4 of the paper.

Start with `formula.py`, which states the scores, and `methods.py`, which lists the ways to compute
them. Each method's file says which calls it covers and why it is right. These files serve several
methods:

- `chords.py` finds where a straight line crosses a set of any shape.
- `adaptive.py` integrates across such lines.
- `curve.py`, `strips.py` and `shape_derivative.py` trace the boundary of a set in the plane,
  integrate above it, and differentiate the result.
- `balls.py` chooses rays that suit the shape of a set in many variables.
- `guards.py` says which derivatives exist.
"""
