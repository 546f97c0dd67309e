import numpy as np
import pandas as pd
import torch

import shapetime as st
from tests.support import assert_close

CONTEXT, HORIZON = 16, 8
QUIET = {
    "accelerator": "cpu",
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "logger": False,
}
OPTIONS = {"alpha": 0.7, "gamma": 0.1, "omega": st.LagPenalty(late=3.0), "band": 1}
MODULES = [
    st.DilateLoss(),
    st.DilateLoss(**OPTIONS, cost="l1", divergence=True),
    st.DilateLoss(omega=torch.arange(64.0).view(HORIZON, HORIZON)),
    st.MixedLoss(0.2, pointwise="mae"),
    st.SoftDTWLoss(0.5),
    st.TangledDilateLoss(0.6),
]


def waves(steps=120):
    """Two square waves, which a small network learns in a few dozen steps."""
    ds = np.arange(steps)
    frames = [
        pd.DataFrame({"unique_id": name, "ds": ds, "y": ((ds + shift) % 12 < 4).astype("float32")})
        for name, shift in (("a", 0), ("b", 5))
    ]
    return pd.concat(frames, ignore_index=True)


def pair(*shape):
    x, y = torch.randn(2, *shape, dtype=torch.float64)
    return x.requires_grad_(), y


def dilate_of(x, y):
    """Of one window."""
    return st.dilate(x[None], y[None], **OPTIONS).loss[0]


def assert_same_with_gradient(got, wanted, x, tolerance=1e-9):
    assert got.shape == ()
    assert_close(got, wanted, tolerance)
    assert_close(*(torch.autograd.grad(value, x)[0] for value in (got, wanted)), tolerance)


def assert_learned(forecast, truth):
    """A flat forecast of the waves is off by at least a third on average."""
    assert np.abs(np.ravel(forecast) - np.ravel(truth)).mean() < 0.15
