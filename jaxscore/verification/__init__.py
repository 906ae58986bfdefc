"""Scores and compares the forecasts in an archive. This is the computing behind `jaxscore score`.

`io.archives` reads an archive one piece at a time, and each piece passes through these modules:

- `case_scores` scores one model's cases, as an `options.Options` asks.
- `alignment` lines up the cases of several models.
- `totals` reduces the scores to what is needed for their means and standard errors.
- `tally` runs those three steps over all the pieces. Start reading there.
- `summary` turns the totals into means, standard errors, skills and p-values.

Nothing here parses a command line or prints a result.
"""
