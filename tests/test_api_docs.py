"""The API reference is current, and the examples in the docstrings run."""

import doctest
import importlib
import inspect
import re

import pytest

from tests.helpers import ROOT

MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "codesign").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.fixture
def api_docs(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("api_docs")


def test_the_reference_is_current(api_docs):
    is_current = api_docs.PAGE.read_text(encoding="utf-8") == api_docs.render()
    assert is_current, "docs/api.md differs from the docstrings. Regenerate it: .venv/bin/python scripts/api_docs.py"


def test_no_two_headings_share_an_anchor(api_docs):
    anchors = [re.sub(r"[^\w ]", "", title).lower() for title in re.findall(r"^#+ (.*)", api_docs.render(), re.M)]
    assert len(anchors) == len(set(anchors))


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_the_examples_run(module):
    assert not doctest.testmod(importlib.import_module(module), verbose=False).failed


def test_every_public_class_has_an_example(api_docs):
    objects = [value for chapter in api_docs.public_names().values() for value in chapter.values()]
    assert [cls.__name__ for cls in filter(inspect.isclass, objects) if ">>> " not in (cls.__doc__ or "")] == []
