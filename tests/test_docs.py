"""The code in the README and the docs runs, and their links and names are true."""

import inspect
import re
import sys
import types
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

import torch_eki
from torch_eki import diagnostics, plots
from torch_eki._driver.options import KEYWORDS
from torch_eki._methods import METHODS

ROOT = Path(__file__).parents[1]
FITTERS = [torch_eki.TEKIOptimizer, torch_eki.solve, torch_eki.minimize, torch_eki.profile]
every_page = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """A module to run a page in, which leaves nothing behind."""
    pyplot.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "__main__", module := types.ModuleType("__main__"))
    methods = dict(METHODS)
    with torch.random.fork_rng():
        yield module
    METHODS.clear()
    METHODS.update(methods)
    pyplot.close("all")


# Lightning and Dask warn of their own affairs.
@pytest.mark.filterwarnings("ignore", "error:vectorize", "error:The model ignores")
@every_page
def test_the_code_runs(page, scratch):
    for block in re.findall(r"(?ms)^```python\n(.*?)^```$", page.read_text()):
        exec(compile(block, page.name, "exec"), vars(scratch))


@every_page
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"\b(?:examples|tests|benchmarks)/\w+\.py", text):
        assert (ROOT / path).exists(), path


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind != each.VAR_KEYWORD]


def described(function):
    return set(re.findall(r"(?m)^    (\w+):", inspect.getdoc(function)))


@pytest.mark.parametrize("function", FITTERS)
def test_the_docstring_describes_every_keyword(function):
    assert set(keywords(function)) <= described(function)


def test_no_keyword_or_attribute_is_left_undescribed():
    assert set().union(*map(described, FITTERS)) >= KEYWORDS
    attributes = {name for name in torch_eki.Result.__annotations__ if name[0] != "_"}
    assert attributes <= described(torch_eki.Result)


def test_the_reference_lists_every_public_name_and_keyword():
    text = (ROOT / "docs/reference.md").read_text()
    names = [*torch_eki.__all__, *diagnostics.__all__, *plots.__all__, *KEYWORDS]
    for function in FITTERS:
        names += keywords(function)
    names += [name for name in vars(torch_eki.TEKIOptimizer) if name[0] != "_"]
    names += [name for name in torch_eki.Result.__annotations__ if name[0] != "_"]
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []
