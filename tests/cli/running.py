"""Running `jaxscore score` in the current folder."""

import pandas as pd

from jaxscore.cli import main


def scores_of(command):
    assert main(["score", *command.split(), "--out", "out.csv"]) == 0
    return pd.read_csv("out.csv")
