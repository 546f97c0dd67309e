import re

import matplotlib.image
import pytest

from tests.support import ROOT, python


@pytest.mark.slow
def test_the_demo_scores_both_models_and_draws_them(tmp_path):
    out = python(ROOT / "examples" / "demo.py", "--epochs", 1, cwd=tmp_path)
    assert re.findall(r"^(\w+)(?: +\d+\.\d+){3}$", out, re.MULTILINE) == ["MSE", "DILATE"]
    assert matplotlib.image.imread(tmp_path / "demo" / "forecasts.png").std() > 0
