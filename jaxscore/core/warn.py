"""Warnings that point at the user's code, however deep in the library they arise."""

import sys
import warnings


def warn(message: str) -> None:
    """Issue a warning that points at the user's line that called the library."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxscore."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
