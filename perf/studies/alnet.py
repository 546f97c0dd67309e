"""AL-Net's ladder, on Victoria's demand in place of France's: table 1 of its paper."""

import functools

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

import shapetime as st

from .case import UNCAPPED, Case

_GROUP, _METRIC, _DAY = "Victoria", "RMSE, MW", 48
# The test is 2014, and validation the last tenth of all before it.
_SETTINGS = {"model": "alnet", "loss": "mse", "context": 7 * _DAY, "horizon": _DAY, "test": 0.333}
_CAP = {"epochs": 8, "windows_per_epoch": 4000, "batch_size": 32, "learning_rate": 0.003}
_LADDER = {
    "Basic": ([], False, 2400),
    "With day types": (["Holiday"], False, 1650),
    "And temperature": (["Holiday", "Temperature"], False, 1247),
    "And dynamic lags": (["Holiday", "Temperature"], True, 991),
}


def _read(bench):
    path = bench.file("vic_electricity.csv")
    return st.read_table(path, time="Time", timezone="Australia/Melbourne")


def _network(future, bench):
    frame = _read(bench)
    table = bench.fit(frame, target="Demand", future=future).backtest(frame).forecasts
    return {_METRIC: np.sqrt(np.mean((table["forecast"] - table["truth"]) ** 2))}


def _boosting(lags, bench):
    """Lags of a day and more are known at the origin of every step of the horizon."""
    frame = _read(bench)
    clock = frame["ds"].dt
    features = {
        "time": clock.hour * 60 + clock.minute,
        "weekday": clock.day_of_week,
        "day": clock.day_of_year,
        "holiday": frame["Holiday"].astype(float),
        "temperature": frame["Temperature"],
    }
    features |= {
        f"{k} {lag}": frame[k].shift(lag) for lag in lags for k in ("Demand", "Temperature")
    }
    x, y, test = pd.DataFrame(features), frame["Demand"], clock.year == 2014
    model = HistGradientBoostingRegressor(max_iter=bench.settings["trees"], random_state=bench.seed)
    errors = model.fit(x[~test], y[~test]).predict(x[test]) - y[test]
    return {_METRIC: np.sqrt(np.mean(errors**2))}


def cases(full):
    """The paper's figures are of a load some ten times as large."""
    trees = {"trees": 500}
    rows = [
        Case(_GROUP, "Gradient boosting", functools.partial(_boosting, ()), trees, 10, _of(5890)),
        Case(
            _GROUP, "With lags", functools.partial(_boosting, (_DAY, 2 * _DAY, 7 * _DAY)), trees, 10
        ),
    ]
    for name, (future, attention, paper) in _LADDER.items():
        own = {"calendar": bool(future), "model_options": {"attention": attention}}
        settings = _SETTINGS | (UNCAPPED if full else _CAP) | own
        run, seeds = functools.partial(_network, future), 10 if full else 3
        rows.append(Case(_GROUP, f"AL-Net: {name.lower()}", run, settings, seeds, _of(paper)))
    return rows


def _of(paper):
    return {_METRIC: (paper, None)}
