"""Best and mean sample on Traffic and Electricity: table 4 of the TPAMI paper."""

import functools

from .case import UNCAPPED, Case, figures
from .tasks import TASKS

_METRICS = ("Mean MSE", "Best MSE", "Mean DILATE", "Best DILATE")
_COLUMNS = ("mean_sample_mse", "best_sample_mse", "mean_sample_dilate", "best_sample_dilate")
_MULTIPLIERS = {"Traffic": (1000, 1000, 100, 100), "Electricity": (100, 100, 10, 10)}
_MODELS = {"STRIPE++": "stripe", "cVAE": "cvae", "DeepAR": "deepar"}
_PAPER = {
    "Traffic": (
        "10.0 0.2, 6.7 0.3, 19.0 0.2, 14.1 0.3",
        "10.0 1.7, 8.8 1.6, 19.1 1.2, 17.0 1.1",
        "15.1 1.7, 6.6 0.7, 30.3 1.9, 16.9 0.6",
    ),
    "Electricity": ("29.5, 23.6, 24.1, 17.3", "28.9, 27.8, 24.6, 22.4", "67.6, 25.6, 59.8, 17.2"),
}
_CAP = {
    "epochs": 15,
    "diversifier_epochs": 1,
    "windows_per_epoch": 1600,
    "batch_size": 32,
    "learning_rate": 0.003,
    "model_options": {"hidden": 64},
}


def _run(data, stride, bench):
    frame = TASKS[data].read(bench)
    scores = bench.fit(frame).backtest(frame, stride=stride).scores.iloc[0]
    scaled = scores[list(_COLUMNS)] * _MULTIPLIERS[data]
    return dict(zip(_METRICS, scaled, strict=True)) | {"80% coverage": 100 * scores["coverage_80"]}


def cases(full):
    return [
        Case(
            data,
            name,
            functools.partial(_run, data, 1 if full else stride),
            {"model": model, "scale": "none"} | TASKS[data].settings | (UNCAPPED if full else _CAP),
            5 if full else 3,
            figures(_METRICS, paper),
        )
        for data, stride in {"Traffic": 5, "Electricity": 25}.items()
        for (name, model), paper in zip(_MODELS.items(), _PAPER[data], strict=True)
    ]
