"""Labelled arrays: through `jaxscore.xarray`, and given straight to a score."""

from functools import partial

import distributed
import numpy as np
import pytest
import xarray as xr

import jaxscore as js
import jaxscore.xarray

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(3, 3, 3, 3)), RNG.normal(size=(3, 3, 3))
DAYS = {"day": ("day", [1, 2, 3], {"units": "d"}), "kind": list("abc")}
MEMBERS = xr.DataArray(X, dims=["day", "site", "member", "kind"], coords=DAYS)
OBSERVED = xr.DataArray(Y, dims=["day", "site", "kind"], coords=DAYS)
ENERGY = partial(jaxscore.xarray.score, js.energy_score, member_dim="member", variable_dim="kind")


def test_dimensions_are_found_by_name():
    got = ENERGY(MEMBERS.transpose("kind", "member", "day", "site"), OBSERVED.T)
    assert got.dims == ("day", "site")
    assert got.day.identical(MEMBERS.day)
    np.testing.assert_allclose(got, js.energy_score(js.MultivariateEnsemble(X), Y))
    both = ENERGY(xr.Dataset({"a": MEMBERS}), xr.Dataset({"a": OBSERVED}))
    np.testing.assert_allclose(both.a, got)


def test_weights_and_added_axes():
    score = partial(js.cdf_level_set_score, levels=[0.3, 0.6], reduced=False)
    run = partial(jaxscore.xarray.score, score, MEMBERS, OBSERVED, member_dim="member")
    got = run(weights=xr.DataArray([0, 0, 1], dims="member"), score_dims=["level"])
    np.testing.assert_allclose(got[..., 1], js.quantile_score(X[:, :, 2], Y, level=0.6))
    with pytest.raises(ValueError, match="score_dims"):
        run()


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (OBSERVED.assign_coords(day=[2, 3, 4]), "'day' is misaligned"),
        (OBSERVED.isel(kind=[1, 0, 2]), "'kind' is misaligned"),
        (OBSERVED.assign_coords(height=("site", [5, 7, 6])), "'height' is misaligned"),
        (OBSERVED.rename(day="date"), "Rename one"),
        (OBSERVED.isel(kind=0), "must have the dimension 'kind'"),
        (MEMBERS, "must not have the dimension 'member'"),
    ],
)
def test_misaligned_arrays_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        ENERGY(MEMBERS.assign_coords(height=("site", [5, 6, 7])), y)


@pytest.mark.release
def test_a_dask_cluster():
    lazy = ENERGY(MEMBERS.chunk(day=1, member=2), OBSERVED.chunk(day=2))
    assert lazy.chunks
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster):
        np.testing.assert_allclose(lazy.compute(), ENERGY(MEMBERS, OBSERVED), rtol=1e-13)


def test_a_reversed_coordinate_on_dask_and_unequal_scalar_ones_are_refused():
    high, low = (("site", heights) for heights in ([5, 6, 7], [7, 6, 5]))
    with pytest.raises(ValueError, match="'height' is misaligned"):
        ENERGY(
            MEMBERS.assign_coords(height=high).chunk(), OBSERVED.assign_coords(height=low).chunk()
        )
    with pytest.raises(ValueError, match=r"500 in one input and 850.*drop_vars"):
        ENERGY(MEMBERS.assign_coords(level=500), OBSERVED.assign_coords(level=850))
    assert ENERGY(MEMBERS.assign_coords(level=500), OBSERVED.assign_coords(level=500)).level == 500


def test_labels_match_to_float32_rounding_and_the_result_is_writable():
    sites = np.array([50.1, 50.2, 50.3])
    got = ENERGY(MEMBERS.assign_coords(site=np.float32(sites)), OBSERVED.assign_coords(site=sites))
    got *= 2
    np.testing.assert_allclose(got, 2 * js.energy_score(js.MultivariateEnsemble(X), Y))
    seconds = 1.7e9 + 128 * np.arange(3.0)  # neighbours in float32
    for ours, theirs in ((sites, sites + 1e-3), (seconds, seconds + 128)):
        with pytest.raises(ValueError, match="'site' is misaligned"):
            ENERGY(
                MEMBERS.assign_coords(site=np.float32(ours)), OBSERVED.assign_coords(site=theirs)
            )


LEVELS = {"height": ("site", [5, 6, 7])}


@pytest.mark.parametrize(
    "call",
    [
        lambda x, y: js.energy_score(js.MultivariateEnsemble(x), y),
        lambda x, y: js.crps(js.Normal(x.mean("member"), 1), y),
        lambda x, y: js.quantile_score(x.mean("member"), y, level=0.3),
        lambda x, y: js.score_in_chunks(js.energy_score, js.MultivariateEnsemble, x, y),
    ],
)
def test_arrays_given_straight_to_a_score_must_agree(call):
    x, y = MEMBERS.assign_coords(LEVELS), OBSERVED.assign_coords(LEVELS)
    np.testing.assert_array_equal(call(x, y), call(x, Y))
    for dim in y.dims:
        with pytest.raises(ValueError, match="would be mismatched"):
            call(x, y.isel({dim: slice(None, None, -1)}))
    for order in (("site", "day", "kind"), ("day", "kind", "site")):
        with pytest.raises(ValueError, match=r"Transpose|would be mismatched"):
            call(x, y.transpose(*order))
        with pytest.raises(ValueError, match="Transpose"):
            call(x.drop_vars(x.coords), y.drop_vars(y.coords).transpose(*order))


def test_members_on_the_wrong_named_axis_are_refused():
    members = xr.DataArray(Y[0], dims=["member", "day"])
    with pytest.raises(ValueError, match="'day' is a different axis"):
        js.crps(js.Ensemble(members), members.mean("member"))
