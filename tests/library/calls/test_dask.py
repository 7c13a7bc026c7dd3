"""Lazy results for dask arrays."""

import dask
import dask.array
import numpy as np
import pytest
from dask.sizeof import sizeof
from distributed import Client, LocalCluster

import sqrtkf
from support import assert_close, assert_fields, batch, fields_of


@pytest.mark.slow
def test_a_dask_cluster():
    model, y, _ = batch(10)
    lazy = dask.array.from_array(y, chunks=(4, 5, 1))
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        fields = fields_of(sqrtkf.smooth(model, lazy), list(fields_of(sqrtkf.smooth(model, y))))
        assert all(isinstance(values, dask.array.Array) for values in fields.values())
        assert_fields(sqrtkf.smooth(model, y), dask.compute(fields)[0], 1e-12)
        assert_close(sqrtkf.loglik(model, lazy).compute(), sqrtkf.loglik(model, y))
        upper = sqrtkf.filter(model, lazy).filtered.interval(0.9)[1]
        assert_close(upper.compute(), sqrtkf.filter(model, y).filtered.interval(0.9)[1])
        y[9, 2] = np.inf
        failing = sqrtkf.loglik(model, dask.array.from_array(y, chunks=4))
        with pytest.raises(sqrtkf.ModelError, match="step 2 of series 9"):
            failing.compute()


def test_an_error_in_a_derived_field_names_the_series_of_the_whole_batch():
    F = np.ones((9, 1, 1, 1))
    F[7] = 1e40
    y = np.ones((9, 6, 1))
    y[7] = np.nan
    out = sqrtkf.filter(sqrtkf.Model(F=F, H=1, Q=1, R=1, P0=1), dask.array.from_array(y, 3))
    with pytest.raises(sqrtkf.NumericalError, match="of series 7") as caught:
        out.filtered.cov.compute()
    assert caught.value.series == 7


@pytest.mark.parametrize("call", [sqrtkf.filter, sqrtkf.smooth])
@pytest.mark.parametrize("options", [{"keep": "mean"}, {"rotator": "qr"}])
def test_bad_options_are_refused_when_the_graph_is_built(call, options):
    model, y, _ = batch(3)
    with pytest.raises(sqrtkf.ModelError, match="must be one of"):
        call(model, dask.array.from_array(y), **options)


@pytest.mark.parametrize(
    "key", [5, np.s_[1:6:2], np.s_[:, -1], np.s_[..., 2:4], np.s_[[6, 0, 1], 3], np.s_[:0]], ids=str
)
def test_lazy_estimates_can_be_indexed(key):
    model, y, _ = batch(7)
    got, want = (sqrtkf.filter(model, a).filtered[key] for a in (dask.array.from_array(y, 3), y))
    assert_close(got.mean.compute(), want.mean)
    assert_close(got.cov.compute(), want.cov)


def test_lazy_estimates_can_be_forecast():
    model, y, _ = batch(7, own=("x0",), varying=False)
    got, want = (
        sqrtkf.forecast(model, sqrtkf.filter(model, a).next_state, 4)
        for a in (dask.array.from_array(y, 3), y)
    )
    assert_close(got.observations.std.compute(), want.observations.std)
    assert_close(got.states.mean.compute(), want.states.mean)


def test_dask_knows_the_size_of_a_result():
    model, y, _ = batch(40)
    out = sqrtkf.filter(model, y)
    assert min(sizeof(out), sizeof(out.filtered)) > out.filtered.mean.nbytes * 4
