"""darts takes the loss modules as they are."""

import numpy as np
import pytest
import torch
from darts import TimeSeries
from darts.models import NHiTSModel
from darts.utils.serialization import safe_globals

import shapetime as st
from tests.adapters.common import CONTEXT, HORIZON, OPTIONS, QUIET, assert_learned, waves
from tests.support import assert_close, python

VALUES = waves().pivot(index="ds", columns="unique_id", values="y").to_numpy()


def model(epochs, **options):
    return NHiTSModel(
        CONTEXT,
        HORIZON,
        num_stacks=2,
        layer_widths=32,
        dropout=0.0,
        n_epochs=epochs,
        random_state=0,
        pl_trainer_kwargs=dict(QUIET),
        optimizer_kwargs={"lr": 1e-2},
        **{"loss_fn": st.DilateLoss(**OPTIONS), **options},
    )


@pytest.mark.parametrize("components", [1, 2])
def test_a_model_learns_and_validates_on_dilate(components):
    series = TimeSeries.from_values(VALUES[:, :components])
    fitted = model(30).fit(series[:-HORIZON], val_series=series[-CONTEXT - HORIZON :])
    logged = fitted.trainer.callback_metrics["val_loss"]
    x, y = fitted.predict(HORIZON).values(), series[-HORIZON:].values()
    assert_learned(x, y)
    wanted = st.dilate(torch.tensor(x)[None], torch.tensor(y)[None], **OPTIONS).loss[0]
    assert_close(logged, wanted, 1e-5)


def test_a_step_follows_the_gradient_of_dilate():
    class Dilate(torch.nn.Module):
        def forward(self, x, y):
            return st.dilate(x, y, **OPTIONS).loss.mean()

    series, weights = TimeSeries.from_values(VALUES.astype("float64")), []
    for loss in (st.DilateLoss(**OPTIONS), Dilate(), torch.nn.MSELoss()):
        fitted = model(1, loss_fn=loss, optimizer_cls=torch.optim.SGD).fit(series)
        weights.append(torch.nn.utils.parameters_to_vector(fitted.model.parameters()))
    assert_close(weights[0], weights[1])
    assert not torch.allclose(weights[0], weights[2])


def test_a_model_loads_in_another_process(tmp_path):
    fitted = model(1).fit(TimeSeries.from_values(VALUES))
    fitted.save("model.pt")
    script = """
import numpy
from darts.models import NHiTSModel
from darts.utils.serialization import add_safe_globals
import shapetime as st

add_safe_globals([st.DilateLoss, st.LagPenalty])
model = NHiTSModel.load("model.pt")
numpy.save("again.npy", model.predict(8).values())
print(model.model.criterion, model.model.criterion.omega)
"""
    out = python("-c", script, cwd=tmp_path)
    np.testing.assert_allclose(np.load("again.npy"), fitted.predict(HORIZON).values(), atol=1e-6)
    assert f"{st.DilateLoss(**OPTIONS)} {OPTIONS['omega']}" in out


def test_load_weights_trains_on_with_the_loss_where_load_would_not():
    series = TimeSeries.from_values(VALUES)
    model(1).fit(series).save("model.pt")
    resumed = model(1)
    with safe_globals([st.DilateLoss, st.LagPenalty]):
        resumed.load_weights("model.pt")
        loaded = NHiTSModel.load("model.pt")
    assert isinstance(resumed.fit(series).model.train_criterion, st.DilateLoss)
    # docs/adapters.md warns of this, for as long as darts does it.
    assert isinstance(loaded.model.train_criterion, torch.nn.MSELoss)


def test_darts_refuses_sample_weights_rather_than_misapply_them():
    with pytest.raises(ValueError, match="sample_weight"):
        model(1).fit(TimeSeries.from_values(VALUES), sample_weight="linear")
