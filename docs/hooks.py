"""What MkDocs adds to the pages, which are written to be read in the repository as well.

The README becomes the first page, linked files from outside docs/ become pages, the
reference gains the docstrings, and formulas become MathML, which needs no script.
"""

import ast
import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
MODULES = {
    "torch_eki": "torch_eki/__init__.py",
    "torch_eki.plots": "torch_eki/plots.py",
    "torch_eki.diagnostics": "torch_eki/diagnostics.py",
}
# Types that a public function returns, but that users never import.
RETURNED = {"profile": ["torch_eki._results.intervals.Profiles"]}
NO_SIGNATURE = "\n    options: {merge_init_into_class: false}"
LINK = re.compile(r"(?:(?<=\]\()|(?<=\]: ))(?!https?:|#)[^)#\s]+")
FORMULA = re.compile(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>')

sources: dict[str, Path] = {}  # The file behind each page from outside docs/.


def on_files(files: Files, config: Any) -> Files:
    """Add a page for each file outside docs/ that the manual links to."""
    outside = {ROOT / "README.md", ROOT / "CONTRIBUTING.md"}
    for page in (*outside, *DOCS.glob("*.md")):
        linked = ((page.parent / link).resolve() for link in LINK.findall(page.read_text()))
        outside |= {path for path in linked if path.is_file() and DOCS not in path.parents}
    for path in outside:
        text = path.read_text()
        if path.suffix != ".md":
            text = f"# {path.relative_to(ROOT)}\n\n````{path.suffix[1:]}\n{text}````\n"
        sources[uri := _uri(path)] = path
        level = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, uri, content=text, inclusion=level))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Point links at the site's pages, and append the docstrings to the reference."""
    uri = page.file.src_uri
    source = sources.get(uri, DOCS / uri)
    if source.suffix != ".md":
        return markdown

    def relink(link: re.Match[str]) -> str:
        target = (source.parent / link[0]).resolve()
        return _uri(target) if target.is_file() else link[0]

    markdown = LINK.sub(relink, markdown)
    return _with_docstrings(markdown) if uri == "reference.md" else markdown


def on_page_content(content: str, **_: Any) -> str:
    """Typeset the formulas, and mend the docstrings' mark for a block of code."""

    def typeset(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return convert(html.unescape(found[2]), display=display)

    return FORMULA.sub(typeset, content).replace("<p>Example::</p>", "<p>Example:</p>")


def _uri(path: Path) -> str:
    if DOCS in path.parents:
        return path.relative_to(DOCS).as_posix()
    if path == ROOT / "README.md":
        return "index.md"
    return path.relative_to(ROOT).as_posix().removesuffix(".md") + ".md"


def _with_docstrings(index: str) -> str:
    """The index with each public name linked to its docstring, and then those."""
    # A keyword may share its name with a function, so the lists of keywords get no links.
    before, rest = index.split("## Keywords")
    unlinked, after = rest.split("## Priors")
    parts = []
    for module, path in MODULES.items():
        parts.append(f"## `{module}`")
        for name in _public_names(ROOT / path):
            parts.append(f"::: {module}.{name}" + NO_SIGNATURE * (name == "Result"))
            parts += [f"::: {kind}{NO_SIGNATURE}" for kind in RETURNED.get(name, [])]
            link = rf"[\g<0>][{module}.{name}]"
            before, after = (re.sub(rf"`{name}\b[^`]*`", link, s) for s in (before, after))
    return "\n\n".join([f"{before}## Keywords{unlinked}## Priors{after}", *parts])


def _public_names(path: Path) -> list[str]:
    """``__all__``, read without the seconds that an import of torch takes."""
    listed = re.search(r"(?s)__all__ = (\[.*?\])", path.read_text())
    assert listed is not None
    return sorted(ast.literal_eval(listed[1]), key=str.lower)
