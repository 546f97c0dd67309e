import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from pytorch_forecasting import (
    MAE,
    MultiNormalizer,
    NBeats,
    NHiTS,
    TemporalFusionTransformer,
    TimeSeriesDataSet,
)
from pytorch_forecasting.data import TorchNormalizer
from torch.nn.utils.rnn import pack_padded_sequence

import shapetime as st
from shapetime.adapters.pytorch_forecasting import adapt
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


@pytest.fixture
def loss():
    return adapt(st.DilateLoss(**OPTIONS))


def dataset(frame=None, target="y", **options):
    return TimeSeriesDataSet(
        waves() if frame is None else frame,
        time_idx="ds",
        target=target,
        group_ids=["unique_id"],
        max_encoder_length=CONTEXT,
        max_prediction_length=HORIZON,
        time_varying_unknown_reals=[target] if isinstance(target, str) else target,
        **{"target_normalizer": TorchNormalizer("identity"), **options},
    )


def fit(model, data, steps, batch_size=150):
    """Returns the trainer, what validation logs, and the forecasts and batch that it is about."""
    trainer = Trainer(max_steps=steps, limit_val_batches=0, **QUIET)
    trainer.fit(model, data.to_dataloader(batch_size=32))
    batches = data.to_dataloader(train=False, batch_size=batch_size)
    (logged,) = Trainer(**QUIET).validate(model, batches, verbose=False)
    x, y = next(iter(data.to_dataloader(train=False, batch_size=len(data))))
    with torch.no_grad():
        return trainer, logged, model.eval()(x)["prediction"], x, y


def test_value_and_gradient_are_those_of_dilate(loss):
    x, y = pair(5, HORIZON)
    for forecast, target in [(x, y), (x[..., None], (y, None))]:
        assert_same_with_gradient(loss(forecast, target), st.dilate(x, y, **OPTIONS).loss.mean(), x)
    assert_close(loss.loss(x, y), st.dilate(x, y, **OPTIONS).loss[:, None].expand(5, HORIZON))


@pytest.mark.parametrize("module", MODULES, ids=repr)
def test_every_loss_keeps_its_options(module):
    x, y = pair(5, HORIZON)
    assert_same_with_gradient(adapt(module)(x, y), module(x, y), x)


def test_short_windows_and_weights(loss):
    x, y = pair(4, 6)
    packed = pack_padded_sequence(y, [3, 5, 2, 4], batch_first=True, enforce_sorted=False)
    weights = [[1, 2, 3, 9, 9, 9], [4, 0, 4, 0, 4, 9], [0, 0, 9, 9, 9, 9], [1, 1, 1, 1, 0, 0]]
    parts = [(0, [0, 1, 2], 2), (1, [0, 2, 4], 4), (3, [0, 1, 2, 3], 1)]
    wanted = sum(weight * dilate_of(x[k, steps], y[k, steps]) for k, steps, weight in parts) / 4
    assert_same_with_gradient(loss(x, (packed, torch.tensor(weights))), wanted, x)


def test_batches_add_up_to_the_mean_over_windows(loss):
    x, y = pair(7, HORIZON)
    loss(x[:2], y[:2])
    loss(x[2:], y[2:])
    assert_close(loss.compute(), st.dilate(x, y, **OPTIONS).loss.mean())


def test_it_adds_to_other_metrics(loss):
    x, y = pair(5, HORIZON)
    wanted = 0.5 * st.dilate(x, y, **OPTIONS).loss.mean() + (x - y).abs().mean()
    assert_same_with_gradient((0.5 * loss + MAE())(x, y), wanted, x)


def test_a_model_learns_and_loads_in_another_process(loss, tmp_path):
    data = dataset()
    model = NHiTS.from_dataset(data, loss=loss, hidden_size=32, learning_rate=1e-2, dropout=0.0)
    trainer, logged, forecast, x, (y, _) = fit(model, data, 80)
    assert_learned(forecast, y)
    assert_close(logged["val_loss"], st.dilate(forecast, y, **OPTIONS).loss.mean(), 1e-5)

    trainer.save_checkpoint("model.ckpt")
    torch.save(x, "batch.pt")
    script = """
import numpy, torch
from pytorch_forecasting import NHiTS
model, x = NHiTS.load_from_checkpoint("model.ckpt", weights_only=False), torch.load("batch.pt")
forecast = model.eval()(x)["prediction"].detach()
numpy.savez("again.npz", forecast=forecast, loss=model.loss(forecast, x["decoder_target"]))
"""
    python("-c", script, cwd=tmp_path)
    with np.load("again.npz") as again:
        assert_close(again["forecast"], forecast, 1e-6)
        assert_close(again["loss"], logged["val_loss"], 1e-5)


def test_a_transformer_with_short_horizons_and_weights(loss):
    frame = waves().assign(weight=lambda frame: np.where(frame["unique_id"] == "a", 1.0, 3.0))
    data = dataset(frame, min_prediction_length=2, weight="weight")
    model = TemporalFusionTransformer.from_dataset(data, loss=loss, hidden_size=8)
    _, logged, forecast, x, (y, weights) = fit(model, data, 3)
    lengths = x["decoder_lengths"]
    assert lengths.min() < HORIZON
    each = st.dilate(forecast, y, x_lengths=lengths, y_lengths=lengths, **OPTIONS).loss
    assert_close(logged["val_loss"], (each * weights[:, 0]).mean(), 1e-5)


def test_several_targets_are_warped_apart_and_summed(loss):
    normalizer = MultiNormalizer([TorchNormalizer("identity") for _ in range(2)])
    frame = waves().assign(z=lambda frame: 1 - 2 * frame["y"])
    data = dataset(frame, ["y", "z"], target_normalizer=normalizer)
    model = TemporalFusionTransformer.from_dataset(data, loss=loss, hidden_size=8)
    # One batch: with several targets the library averages batches without regard to their size.
    _, logged, forecasts, _, (targets, _) = fit(model, data, 3, batch_size=len(data))
    each = [st.dilate(x, y, **OPTIONS).loss.mean() for x, y in zip(forecasts, targets, strict=True)]
    assert_close(logged["val_loss"], sum(each), 1e-5)


def test_it_scores_a_backcast_and_is_logged_under_its_name(loss):
    data, metrics = dataset(), torch.nn.ModuleList([adapt(st.SoftDTWLoss())])
    options = {"widths": [8, 8], "backcast_loss_ratio": 1.0, "logging_metrics": metrics}
    trainer, logged, x, _, (y, _) = fit(NBeats.from_dataset(data, loss=loss, **options), data, 3)
    assert trainer.callback_metrics["train_backcast_loss"].isfinite()
    assert_close(logged["val_SoftDTWLoss"], st.soft_dtw(x, y).mean(), 1e-5)


def test_quantiles_are_refused(loss):
    x, y = pair(3, 5)
    with pytest.raises(ValueError, match=r"point forecast .* got \(3, 5, 7\)"):
        loss(x[..., None].expand(3, 5, 7), y)
