import os
from importlib.util import find_spec
from typing import NamedTuple

import pytest
import torch
from hypothesis import HealthCheck, settings

GPU = torch.cuda.is_available()
if not GPU:
    # Triton reads this as it defines a kernel. With a GPU the same tests run on that instead.
    os.environ["TRITON_INTERPRET"] = "1"

if "PYTEST_XDIST_WORKER" in os.environ:  # A core each. Tests of threads set their own number.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        chosen = item.callspec.params.get("backend") if hasattr(item, "callspec") else None
        in_triton = chosen == TRITON or "triton_backend" in item.fixturenames
        if in_triton and not GPU and item.get_closest_marker("slow_if_interpreted"):
            item.add_marker("slow")


class Backend(NamedTuple):
    name: str
    device: str

    def tensor(self, values, dtype=torch.float64, grad=False):
        return torch.as_tensor(values, dtype=dtype).to(self.device, copy=True).requires_grad_(grad)


TRITON = Backend("triton", "cuda" if GPU else "cpu")
BACKENDS = [Backend("cpu", "cpu"), Backend("torch", "cpu"), TRITON]
BACKENDS += [Backend("torch", "cuda")] * GPU


def _poisoned(backend):
    """In deterministic mode torch fills new memory with NaN, so a read of stale scratch shows."""
    if backend.name == "triton" and not find_spec("triton"):
        pytest.skip("Triton is not installed")
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield backend
    torch.use_deterministic_algorithms(False)


@pytest.fixture(params=BACKENDS, ids="-".join)
def backend(request):
    yield from _poisoned(request.param)


@pytest.fixture
def triton_backend():
    yield from _poisoned(TRITON)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
