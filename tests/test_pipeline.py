"""Train, export and forecast on real data, each in a process of its own, as a user would."""

import pandas as pd
import pytest

from tests.support import public_data, python


@pytest.mark.slow
def test_transformer_oil_temperature(tmp_path):
    data = public_data("ETTh1.csv")
    run, model, out = (tmp_path / name for name in ("run", "ett.onnx", "forecast.csv"))
    flags = "--target OT --context 96 --horizon 96 --model seq2seq --loss dilate --epochs 1"
    python("-m", "shapetime", "train", data, *flags.split(), "--test", 0.7, "--out", run)
    python("-m", "export", run, "-o", model)
    python("-m", "shapetime", "forecast", model, data, "-o", out)

    forecast, week = pd.read_csv(out, parse_dates=["ds"]), pd.read_csv(data)["OT"][-168:]
    assert forecast["ds"].tolist() == list(pd.date_range("2018-06-26 20:00", periods=96, freq="h"))
    assert week.min() < forecast["OT"].mean(skipna=False) < week.max()  # Degrees, not scaled units.
