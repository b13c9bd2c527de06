"""The layers, and what importing the package needs."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_eki

PACKAGE = Path(torch_eki.__file__).parent
LAYERS = [
    ["_problem"],
    ["_math"],
    ["_evaluation"],
    ["_parts"],
    ["_methods"],
    ["_results"],
    ["_driver"],
    ["_optimizer", "_solve"],
]


@pytest.mark.parametrize("depth", range(len(LAYERS)))
def test_a_layer_imports_only_from_those_above_it(depth):
    allowed = {name for layer in LAYERS[: depth + 1] for name in layer}
    paths = [
        path
        for path in PACKAGE.rglob("*.py")
        if path.relative_to(PACKAGE).parts[0].removesuffix(".py") in LAYERS[depth]
    ]
    assert paths
    for path in paths:
        imported = re.findall(r"(?m)^\s*(?:from|import) torch_eki\.?(\w*)", path.read_text())
        assert set(imported) <= allowed, path


def test_the_package_imports_none_of_the_extras():
    extras = {"matplotlib", "distributed", "sklearn", "pandas", "lightning", "accelerate"}
    code = "import sys, torch_eki, torch_eki.diagnostics; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torch_eki" in loaded
    assert not extras & set(loaded)
