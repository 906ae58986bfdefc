"""Labelled parameters, options and fields."""

from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr

import jaxscore as js
from jaxscore.xarray import score, score_family

RNG = np.random.default_rng(0)
FIELD = xr.DataArray(
    RNG.normal(size=(2, 5, 4, 3)), {"lat": [10, 50]}, ["lat", "member", "day", "lon"]
)
Y = xr.DataArray(RNG.normal(size=(3, 4, 2)), {"lat": [10, 50]}, ["lon", "day", "lat"])


def _lazily(function, *arguments, **options):
    def refuse(*_, **__):
        raise AssertionError("It was computed too soon.")

    with dask.config.set(scheduler=refuse):
        return function(*arguments, **options)


def test_a_family_with_labelled_thresholds():
    loc, limits = (
        FIELD.mean("member"),
        xr.DataArray([[0, 1], [0.5, 2], [1, 3]], dims=["limit", "lat"]),
    )
    parameters = {"loc": loc.chunk(day=2), "scale": Y.lat / 20}
    got = _lazily(
        score_family, partial(js.brier_score, threshold=limits), js.Logistic, parameters, Y
    )
    wanted = (1 / (1 + np.exp((loc - limits) / (Y.lat / 20))) - (limits >= Y)) ** 2
    xr.testing.assert_allclose(got.transpose(*wanted.dims), wanted)


def test_a_field_is_one_case_with_areas_for_each_variable_of_a_dataset():
    members, y = (xr.Dataset({"t": a, "u": 2 * a}).chunk(day=2, lon=1) for a in (FIELD, Y))
    weighted = partial(js.energy_score, variable_weights=np.cos(np.radians(Y.lat)))
    got = _lazily(score, weighted, members, y, member_dim="member", variable_dim=["lat", "lon"])
    root = np.sqrt(np.cos(np.radians(Y.lat)))
    miss = np.sqrt((((FIELD - Y) * root) ** 2).sum(["lat", "lon"])).mean("member")
    apart = np.sqrt((((FIELD - FIELD.rename(member="other")) * root) ** 2).sum(["lat", "lon"]))
    wanted = miss - apart.mean(["member", "other"]) / 2
    xr.testing.assert_allclose(got, xr.Dataset({"t": wanted, "u": 2 * wanted}))


def test_arguments_with_axes_of_their_own():
    values = FIELD.quantile([0.25, 0.75], "member")
    parameters = {"values": values, "levels": values["quantile"]}
    got = score_family(
        js.weighted_interval_score, js.Quantiles, parameters, Y, member_dim="quantile"
    )
    wanted = (2 * (values["quantile"] - (values > Y)) * (Y - values)).mean("quantile")
    xr.testing.assert_allclose(got, wanted.transpose(*got.dims))
    parameters = {"loc": 0 * Y, "cov": xr.DataArray(np.eye(3), dims=["lon", "other"])}
    options = {"variable_dim": "lon", "core_dims": {"cov": ["lon", "other"]}}
    got = score_family(js.log_score, js.MultivariateNormal, parameters, Y, **options)
    xr.testing.assert_allclose(got, (Y**2 + np.log(2 * np.pi)).sum("lon") / 2)


def test_a_misaligned_option_is_refused():
    with pytest.raises(ValueError, match="'lat' is misaligned"):
        score(partial(js.brier_score, threshold=Y.lat[::-1]), FIELD, Y, member_dim="member")


def test_the_parts_of_a_score_get_a_dimension():
    values = xr.DataArray([[1.0, 3.0], [5.0, 9.0]], dims=["day", "level"])
    parameters = {"values": values, "levels": [0.25, 0.75]}
    score, y = partial(js.weighted_interval_score, parts=True), xr.DataArray([4.0, 4.0], dims="day")
    parts = score_family(score, js.Quantiles, parameters, y, member_dim="level")
    assert parts.part.values.tolist() == ["overprediction", "underprediction", "dispersion"]
    np.testing.assert_allclose(parts, [[0, 1, 0.5], [1, 0, 1]])
