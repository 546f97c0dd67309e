"""float32 against float64, where a small gamma magnifies every rounding."""

import pytest
import torch

from tests.support import relative_error, series_loss, terms_and_gradients

LIMITS = {"cpu": 1e-4, "torch": 1e-4, "triton": 1e-3}


def loss_and_gradient(x, y, name):
    loss = series_loss(x.requires_grad_(), y, 0.5, 0.01, backend=name)
    return loss.detach(), *torch.autograd.grad(loss.sum(), x)


def check(backend, x, y):
    wanted = loss_and_gradient(x.double(), y.double(), "torch")
    got = loss_and_gradient(*(backend.tensor(s, torch.float32) for s in (x, y)), backend.name)
    assert got[1].dtype == torch.float32
    assert relative_error(got[0], wanted[0]) < 1e-5
    assert relative_error(got[1], wanted[1]) < LIMITS[backend.name]


def batch_size(backend):
    """The interpreter takes seconds for each sample."""
    return 1 if backend == ("triton", "cpu") else 32


@pytest.mark.parametrize("scale", [1, 4, 100, 3_000, 50_000])
@pytest.mark.slow_if_interpreted
def test_float32_gradient_on_noise(backend, scale):
    check(backend, *scale * torch.randn(2, batch_size(backend), 96))


@pytest.mark.slow_if_interpreted
def test_float32_gradient_far_from_zero(backend):
    check(backend, *50_000 + torch.randn(2, batch_size(backend), 48))


@pytest.mark.parametrize("scale", [0.001, 0.1, 1])
def test_the_half_gaussian_cost_of_small_differences(backend, scale):
    x, y = scale * torch.randn(2, 1, 12)
    options = {"gamma": 0.01 * scale**2, "cost": "half_gaussian"}
    wanted = terms_and_gradients(x.double(), y.double(), backend="torch", **options)
    got = terms_and_gradients(x, y, backend=backend.name, device=backend.device, **options)
    assert max(map(relative_error, got, wanted)) < LIMITS[backend.name]


def test_nan_stays_in_its_sample(backend):
    x, y = torch.randn(2, 3, 6, 1)
    clean = terms_and_gradients(x, y, 0.1, *backend)
    x[1, 3] = torch.nan
    for got, wanted in zip(terms_and_gradients(x, y, 0.1, *backend), clean, strict=True):
        assert got[1].isnan().any()
        assert torch.equal(got[::2], wanted[::2])


@pytest.mark.slow_if_interpreted
def test_results_repeat_bit_for_bit(backend):
    x, y = torch.randn(2, batch_size(backend), 12, 2)
    first, second = (terms_and_gradients(x, y, 0.1, *backend) for _ in range(2))
    assert all(map(torch.equal, first, second))
