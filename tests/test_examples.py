"""Every example runs in its quick mode, and draws."""

import runpy
import sys
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

FOLDER = Path(__file__).parents[1] / "examples"
SCRIPTS = [path for path in sorted(FOLDER.glob("*.py")) if "--quick" in path.read_text()]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_example(script, tmp_path, monkeypatch, capsys):
    pyplot.switch_backend("Agg")
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--output", str(tmp_path)])
    monkeypatch.syspath_prepend(FOLDER)
    with torch.random.fork_rng():
        runpy.run_path(str(script), run_name="__main__")
    pyplot.close("all")
    assert "nan" not in capsys.readouterr().out.split()
    assert list(tmp_path.glob("*.png"))
