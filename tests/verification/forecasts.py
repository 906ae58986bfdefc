"""Two models' forecasts in several forms, and their scores by the definitions."""

import numpy as np
import pandas as pd
import xarray as xr

RNG = np.random.default_rng(1)
LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
STARTS, SITES = pd.date_range("2024-01-06", periods=3, freq="7D"), ["01", "02"]
DATES = pd.date_range("2024-01-06", periods=6, freq="7D")
Y = RNG.uniform(20, 60, (6, 2)).round(1)  # by date and site
X = np.sort(RNG.uniform(10, 70, (2, 3, 2, 2, 5)).round(1))  # by model, start, lead, site and level
SEEN = np.stack([Y[1:4], Y[2:5]], 1)[..., None]
WIS = 2 * (((SEEN < X) - LEVELS) * (X - SEEN)).mean(-1)
CRPS = np.abs(X - SEEN).mean(-1) - np.abs(X[..., None] - X[..., None, :]).mean((-1, -2)) / 2

_AXES = {"model": ["ash", "birch"], "start": STARTS, "lead": [1, 2], "site": SITES, "k": range(5)}
LONG = pd.Series(X.ravel(), pd.MultiIndex.from_product(_AXES.values(), names=_AXES), name="value")
LONG = LONG.reset_index().assign(
    valid=lambda t: t.start + pd.to_timedelta(7 * t.lead, "D"),
    level=lambda t: LEVELS[t.k],
    y=np.broadcast_to(SEEN, X.shape).ravel(),
)
TRUTH = pd.DataFrame({"date": DATES.repeat(2), "site": SITES * 6, "value": Y.ravel()})
GRID = xr.DataArray(X, _AXES, name="value").assign_coords(lead=pd.to_timedelta([7, 14], "D"))
GRID = GRID.rename(k="member")
OBSERVED = xr.DataArray(Y, {"time": DATES, "site": SITES}, name="value")


def table_of(**columns):
    """Return the long table with these columns, each an old name or else new values."""
    return pd.DataFrame(
        {n: LONG[a] if isinstance(a, str) and a in LONG else a for n, a in columns.items()}
    )


def hub_of(**more):
    names = {"model_id": "model", "origin_date": "start", "horizon": "lead", "site": "site"}
    names |= {"target_end_date": "valid", "output_type": "quantile", "output_type_id": "level"}
    return table_of(**names | {"value": "value"} | more)


def wide_of(names):
    wide = LONG.pivot(
        index=["model", "start", "lead", "valid", "site", "y"], columns="k", values="value"
    )
    return (
        wide.set_axis(names, axis=1)
        .reset_index()
        .rename(columns={"start": "forecast_date", "lead": "horizon", "valid": "target_end_date"})
    )


def check_means(report, score, wanted):
    rows = report.summary[report.summary.score == score].tail(2)
    assert rows.model.tolist() == ["ash", "birch"]
    assert rows.cases.tolist() == rows.shared_cases.tolist() == [wanted[0].size] * 2
    np.testing.assert_allclose(rows["mean"], wanted.reshape(2, -1).mean(1))


def with_daily_counts():
    days = [
        TRUTH.assign(date=TRUTH.date - pd.Timedelta(days=k), value=TRUTH.value * (k + 1) / 28)
        for k in range(7)
    ]
    return hub_of(), pd.concat(days), {"weekly": "sum"}
