import numpy as np
import pytest
import torch
from neuralforecast import NeuralForecast
from neuralforecast.losses.pytorch import MAE, DistributionLoss
from neuralforecast.models import LSTM, MLP, NHITS, MLPMultivariate

import shapetime as st
from shapetime.adapters.neuralforecast import adapt
from tests.adapters.common import (
    CONTEXT,
    HORIZON,
    MODULES,
    OPTIONS,
    QUIET,
    assert_learned,
    assert_same_with_gradient,
    dilate_of,
    pair,
    waves,
)
from tests.support import assert_close, python

LOSS = adapt(st.DilateLoss(**OPTIONS))
FRAME = waves()
PAST, FUTURE = FRAME[FRAME["ds"] < 120 - HORIZON], FRAME[FRAME["ds"] >= 120 - HORIZON]


def fit(kind=MLP, frame=PAST, val_size=0, steps=2, **options):
    options = {"loss": LOSS, "windows_batch_size": 32, **QUIET, **options}
    forecaster = NeuralForecast([kind(HORIZON, CONTEXT, max_steps=steps, **options)], freq=1)
    forecaster.fit(frame, val_size=val_size)
    return forecaster


def test_value_and_gradient_are_those_of_dilate():
    x, y = pair(5, HORIZON, 1)
    assert_same_with_gradient(LOSS(y=y, y_hat=x), st.dilate(x, y, **OPTIONS).loss.mean(), x)


@pytest.mark.parametrize("module", MODULES, ids=repr)
def test_every_loss_keeps_its_options_through_save_and_load(module):
    fit(loss=adapt(module), hidden_size=8).save("saved")
    loaded = NeuralForecast.load("saved").models[0].loss
    x, y = pair(5, HORIZON, 1)
    assert_same_with_gradient(loaded(y=y, y_hat=x, mask=torch.ones_like(y)), module(x, y), x)


def distance(x, y):
    return (x - y.mT).abs()


def test_a_cost_function_trains_and_is_refused_when_saving():
    forecaster = fit(loss=adapt(st.DilateLoss(cost=distance)), hidden_size=8)
    with pytest.raises(Exception, match="cost: cannot encode"):
        forecaster.save("saved")


def test_lightning_warns_that_it_leaves_a_lambda_out_of_what_is_saved():
    with pytest.warns(UserWarning, match="'loss' removed from hparams"):
        fit(loss=adapt(st.DilateLoss(cost=lambda x, y: distance(x, y))), hidden_size=8)


def test_masked_steps_are_left_out_and_each_series_has_its_own_weight():
    x, y = pair(3, 5, 2)
    masks = [
        [[1, 1, 1, 1, 1], [2, 2, 2, 0, 0]],
        [[0, 0, 1, 1, 1], [0.5, 0, 0.5, 0, 0.5]],
        [[0, 0, 0, 0, 0], [0, 0, 0, 3, 0]],
    ]
    mask = torch.tensor(masks, dtype=torch.float64).mT
    wanted = 0
    for window, series in [(0, 0), (0, 1), (1, 0), (1, 1), (2, 1)]:
        kept = mask[window, :, series] > 0
        value = dilate_of(x[window, kept, series], y[window, kept, series])
        wanted += max(masks[window][series]) * value / 7.5
    assert_same_with_gradient(LOSS(y=y.where(mask > 0, torch.nan), y_hat=x, mask=mask), wanted, x)


def test_a_batch_that_is_all_masked_costs_nothing():
    x, y = pair(3, 5, 1)
    assert_same_with_gradient(LOSS(y=y, y_hat=x, mask=torch.zeros_like(y)), 0 * x.sum(), x)


def test_a_diverged_forecast_is_not_hidden():
    x, y = pair(3, 5, 1)
    assert LOSS(y=y, y_hat=x * torch.nan).isnan()


def test_a_model_learns_and_loads_in_another_process(tmp_path):
    forecaster = fit(NHITS, steps=80, mlp_units=3 * [[32, 32]], learning_rate=1e-2)
    forecast = forecaster.predict()["NHITS"]
    assert_learned(forecast, FUTURE["y"])
    forecaster.save("saved")
    script = """
import numpy, neuralforecast
import shapetime.adapters.neuralforecast
numpy.save("again.npy", neuralforecast.NeuralForecast.load("saved").predict()["NHITS"])
"""
    python("-c", script, cwd=tmp_path)
    np.testing.assert_allclose(np.load("again.npy"), forecast, atol=1e-6)


def test_a_multivariate_model_learns():
    options = {"n_series": 2, "hidden_size": 32, "learning_rate": 1e-2}
    forecast = fit(MLPMultivariate, steps=80, **options).predict()
    assert_learned(forecast["MLPMultivariate"], FUTURE["y"])


@pytest.mark.parametrize("losses", [{}, {"loss": MAE(), "valid_loss": LOSS}], ids=["both", "valid"])
def test_the_validation_loss_is_dilate_in_the_units_of_the_data(losses):
    frame = FRAME.assign(y=5 * FRAME["y"] + 3)
    options = {"hidden_size": 8, "scaler_type": "standard", "val_check_steps": 2}
    forecaster = fit(frame=frame, val_size=HORIZON, **options, **losses)
    forecast = forecaster.predict(frame.loc[PAST.index])["MLP"]
    x, y = (torch.tensor(v.to_numpy()).view(2, -1) for v in (forecast, frame["y"][FUTURE.index]))
    wanted = st.dilate(x, y, **OPTIONS).loss.mean()
    assert_close(forecaster.models[0].valid_trajectories[-1][1], wanted, 1e-5)


def test_it_validates_the_mean_of_a_distribution():
    losses = {"loss": DistributionLoss("Normal"), "valid_loss": LOSS}
    model = fit(val_size=HORIZON, val_check_steps=2, hidden_size=8, **losses).models[0]
    assert np.isfinite(model.valid_trajectories[-1][1])


@pytest.mark.parametrize("column", ["available_mask", "sample_weight"])
def test_what_a_frame_excludes_does_not_reach_the_weights(column):
    # The last steps of a series are never an input, only a target.
    hidden = (PAST["unique_id"] == "b") & ((PAST["ds"] == 111) | (column == "sample_weight"))
    frame = PAST.assign(**{column: 1.0 - hidden})
    spoiled = frame.assign(y=frame["y"].mask(hidden, 50))

    def weights(frame):
        model = fit(frame=frame, hidden_size=8, windows_batch_size=None).models[0]
        return torch.nn.utils.parameters_to_vector(model.parameters())

    assert torch.equal(weights(frame), weights(spoiled))
    assert not torch.equal(*(weights(f.drop(columns=column)) for f in (frame, spoiled)))


def test_a_recurrent_model_is_told_to_train_on_the_whole_horizon(recwarn):
    options = {"recurrent": True, "encoder_hidden_size": 8}
    fit(LSTM, h_train=HORIZON, **options)
    assert not [warning for warning in recwarn if "h_train" in str(warning.message)]
    with pytest.warns(UserWarning, match="h_train=h"):
        fit(LSTM, **options)


def test_the_given_module_is_left_as_it_was():
    module = st.DilateLoss()
    adapt(module)
    assert module(*pair(3, 5)).shape == ()


def test_mistakes_are_named():
    x, y = pair(3, 5, 1)
    with pytest.raises(TypeError, match=r"adapt\(st.DilateLoss\(\)\); got the class DilateLoss"):
        adapt(st.DilateLoss)
    with pytest.raises(TypeError, match="got MSELoss"):
        adapt(torch.nn.MSELoss())
    with pytest.raises(ValueError, match="reduction must be 'mean', got 'sum'"):
        adapt(st.DilateLoss(reduction="sum"))
    with pytest.raises(ValueError, match=r"point forecast .* got \(3, 5, 4\)"):
        LOSS(y=y, y_hat=x.expand(3, 5, 4))
    for weight in (-1, torch.nan, torch.inf):
        with pytest.raises(ValueError, match="finite and not negative"):
            LOSS(y=y, y_hat=x, mask=torch.full_like(y, weight))
    with pytest.raises(ValueError, match="'LaterLoss'; upgrade shapetime"):
        type(LOSS)("LaterLoss", {})
