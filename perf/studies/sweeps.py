"""The influence of alpha and gamma on Synthetic: figures 5 and 6 of the TPAMI paper.

These advise on settings, so their data comes from seeds that no other study tests on.
"""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from .tasks import TASKS, case

_SWEEPS = {"alpha": (0.02, 0.1, 0.3, 0.5, 0.8, 1.0), "gamma": (0.001, 0.01, 0.1, 1.0)}
_SHOWN = {"MSE": "MSE x 100", "DTW": "DTW x 100", "TDI": "TDI x 10"}


def _run(bench):
    return TASKS["Synthetic"].run(replace(bench, seed=bench.seed + 1000))


def cases(full):
    """The paper's Seq2Seq takes minutes a run, so the short protocol has the MLP."""
    model = "Seq2Seq" if full else "MLP"
    return [
        replace(case("Synthetic", model, f"{value:g}", full, **{name: value}), group=name, run=_run)
        for name, values in _SWEEPS.items()
        for value in values
    ]


def plot(results, path):
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    for name, row in zip(_SWEEPS, figure.subplots(2, len(_SHOWN)), strict=True):
        own = {case.settings[name]: scores for case, scores in results if case.group == name}
        for (metric, label), axes in zip(_SHOWN.items(), row, strict=True):
            mean = np.array([scores[metric].mean() for scores in own.values()])
            spread = np.array([scores[metric].std() for scores in own.values()])
            axes.plot(list(own), mean, "o-", color="#1f5fa8", markersize=4)
            axes.fill_between(list(own), mean - spread, mean + spread, color="#1f5fa833", lw=0)
            axes.set(xlabel=name, ylabel=label, xscale="log" if name == "gamma" else "linear")
            axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
