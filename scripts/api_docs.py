"""Write docs/api.md from the docstrings of the public names.

    python scripts/api_docs.py

Signatures and docstrings are read from the source, since `inspect` prints them differently in each Python version.
"""

import ast
import dataclasses
import functools
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docstring_parser import google

import codesign
import codesign.spde
import codesign.training.callbacks
from codesign.control.controller import Controller

PAGE = Path(__file__).resolve().parent.parent / "docs/api.md"
WIDTH = 100

INTRODUCTION = """\
<!-- scripts/api_docs.py writes this page from the docstrings. Edit those, and run it again. -->

# API reference

This page lists every public name. [From Python](python.md) shows how they work together. The arguments of the
settings classes are also the [config's keys](configuration.md), where `None` is written `null`. A `Source` is a
shipped config's name, a path or a dict. A `Profile` is a [number, expression or file](own-problem.md#profiles), and a
`BoundarySpec` is a [boundary condition](own-problem.md#boundaries)."""

MEMBERS = {
    "ActuatorDynamics": "initial_state step",
    "Controller": "positions sensor_positions widths forward from_sensors initial_memory step",
    "CoDesign": "load_from_checkpoint",
    "CostTerm": "rate",
    "Domain": "coordinates points laplacian diffusion derivative bending gradient integral field tensor remember",
    "Equation": "linear nonlinear gain varying_diffusivity initial_state",
    "Operator": "matrix",
    "Plant": "reset step",
}
"""The members that users call or override. Listing one here promises to keep it working."""

SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Examples?):$", re.MULTILINE)


def public_names() -> dict[str, dict[str, Any]]:
    """Return the public objects by name, under the title of their chapter."""
    modules = (codesign, codesign.spde, codesign.training.callbacks)
    chapters = {f"In `{each.__name__}`": {name: getattr(each, name) for name in each.__all__} for each in modules}
    return chapters | {"What `codesign.load` returns": {"Controller": Controller}}


def render() -> str:
    """Return the whole page as Markdown."""
    chapters = public_names()
    contents = ["| Where | Names |", "|---|---|"]
    for title, objects in chapters.items():
        contents.append(f"| {title} | {', '.join(f'[`{name}`](#{name.lower()})' for name in objects)} |")
    blocks = [INTRODUCTION, "\n".join(contents)]
    for title, objects in chapters.items():
        blocks.append(f"## {title}")
        for name, value in objects.items():
            blocks += [f"### `{name}`", *(_class(value) if inspect.isclass(value) else _function(value))]
    return "\n\n".join(blocks) + "\n"


@functools.cache
def _source(module: Any) -> tuple[str, ast.Module]:
    text = inspect.getsource(module)
    return text, ast.parse(text)


def _definition(value: Any) -> Any:
    """Return the syntax tree of a function or class that is defined at the top of its module."""
    _, tree = _source(inspect.getmodule(value))
    return next(node for node in tree.body if getattr(node, "name", None) == value.__name__)


def _written(owner: Any, node: ast.AST) -> str:
    """Return an annotation or a default as `owner`'s module writes it, on one line."""
    text, _ = _source(inspect.getmodule(owner))
    return " ".join((ast.get_source_segment(text, node) or "").split())


def _own_bases(cls: type) -> list[type]:
    """Return the class and those of its bases that the package defines, nearest first."""
    return [base for base in cls.__mro__ if base.__module__.startswith("codesign.")]


def _function(function: Any) -> Iterator[str]:
    node = _definition(function)
    yield _signature(function.__name__, _parameters(function, node), _result(function, node))
    yield from _docstring(ast.get_docstring(node))


def _class(cls: type) -> Iterator[str]:
    if cls is not Controller and (parameters := _constructor(cls)):
        yield _signature(cls.__name__, parameters)
    yield from _docstring(ast.get_docstring(_definition(cls)))
    for name in MEMBERS.get(cls.__name__, "").split():
        yield f"#### `{cls.__name__}.{name}`"
        yield from _member(cls, name)


def _constructor(cls: type) -> list[str]:
    if dataclasses.is_dataclass(cls):
        fields = [node for node in _definition(cls).body if isinstance(node, ast.AnnAssign)]
        fields = [node for node in fields if not _written(cls, node.target).startswith("_")]
        return [_parameter(cls, _written(cls, node.target), node.annotation, node.value) for node in fields]
    for base in _own_bases(cls):
        for node in _definition(base).body:
            if isinstance(node, ast.FunctionDef) and node.name == "__init__":
                return _parameters(base, node)
    return []


def _member(cls: type, name: str) -> list[str]:
    """Describe a method, a property, or an attribute with a docstring below it."""
    body = _definition(cls).body
    for node, following in zip(body, [*body[1:], None], strict=True):
        if isinstance(node, ast.FunctionDef) and node.name == name:
            if any(_written(cls, each).endswith("property") for each in node.decorator_list):
                heading = _fenced(_parameter(cls, name, node.returns, None), "python")
            else:
                heading = _signature(name, _parameters(cls, node), _result(cls, node))
            return [heading, *_docstring(ast.get_docstring(node))]
        if isinstance(node, ast.AnnAssign) and _written(cls, node.target) == name:
            text = ast.literal_eval(following.value) if isinstance(following, ast.Expr) else ""
            heading = _fenced(_parameter(cls, name, node.annotation, node.value), "python")
            return [heading, *_docstring(inspect.cleandoc(text))]
    raise LookupError(f"{cls.__name__} does not define {name}. Update MEMBERS in scripts/api_docs.py.")


def _parameters(owner: Any, function: ast.FunctionDef) -> list[str]:
    def written(argument: ast.arg, default: ast.expr | None = None, stars: str = "") -> str:
        return _parameter(owner, stars + argument.arg, argument.annotation, default)

    arguments = function.args
    positional = [*arguments.posonlyargs, *arguments.args]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    parameters = [written(*pair) for pair in zip(positional, defaults, strict=True)]
    if arguments.vararg:
        parameters.append(written(arguments.vararg, stars="*"))
    elif arguments.kwonlyargs:
        parameters.append("*")
    parameters += map(written, arguments.kwonlyargs, arguments.kw_defaults)
    if arguments.kwarg:
        parameters.append(written(arguments.kwarg, stars="**"))
    return [each for each in parameters if each not in ("self", "cls")]


def _parameter(owner: Any, name: str, annotation: ast.expr | None, default: ast.expr | None) -> str:
    text = name if annotation is None else f"{name}: {_type(owner, annotation)}"
    return text if default is None else f"{text} = {_default(owner, default)}"


def _default(owner: Any, node: ast.expr) -> str:
    """Return a default as it is written; or its value, if it names a plain constant or a dataclass's factory."""
    text = _written(owner, node)
    if isinstance(node, ast.Name | ast.Attribute) or "default_factory" in text:
        value = eval(text, vars(inspect.getmodule(owner)))
        value = value.default_factory() if hasattr(value, "default_factory") else value
        if isinstance(value, str | int | float | list | dict | None):
            return repr(value).replace("'", '"')
    return text


def _type(owner: Any, annotation: ast.expr) -> str:
    return _written(owner, annotation).strip('"')


def _result(owner: Any, function: ast.FunctionDef) -> str:
    return f" -> {_type(owner, function.returns)}" if function.returns else ""


def _signature(name: str, parameters: list[str], result: str = "") -> str:
    text = f"{name}({', '.join(parameters)}){result}"
    if len(text) > WIDTH:
        text = "\n".join([f"{name}(", *(f"    {each}," for each in parameters), f"){result}"])
    return _fenced(text, "python")


def _docstring(text: str | None) -> Iterator[str]:
    """Turn a Google-style docstring into blocks of Markdown."""
    description, *sections = SECTION.split(text or "")
    yield from _blocks(description)
    for title, content in zip(sections[::2], sections[1::2], strict=True):
        body, *rest = re.split(r"\n(?=\S)", content, maxsplit=1)  # a section ends where its indentation does
        yield f"**{title}**"
        yield from [_entries(title, body)] if title in ("Args", "Attributes", "Raises") else _blocks(body)
        yield from _blocks("".join(rest))


def _entries(title: str, body: str) -> str:
    entries = google.parse(f"\n{title}:{body}").meta
    return "\n".join(f"- `{entry.args[1]}`: {_prose(entry.description or '')}" for entry in entries)


def _blocks(text: str) -> Iterator[str]:
    """Turn paragraphs into prose, lists, indented equations and doctest examples."""
    for paragraph in filter(str.strip, re.split(r"\n\s*\n", textwrap.dedent(text).strip("\n"))):
        introduction, prompt, example = paragraph.partition(">>> ")
        if prompt:
            yield from _blocks(introduction)
            yield _fenced(re.sub(r" *# doctest:.*", "", prompt + example), "pycon")
        elif paragraph.startswith(" "):
            yield _fenced(textwrap.dedent(paragraph), "text")
        else:
            first, *items = re.split(r"^- ", paragraph, flags=re.MULTILINE)
            yield "\n".join([_prose(first), *(f"- {_prose(item)}" for item in items)]).strip()


def _prose(text: str) -> str:
    """Join the lines, and escape what GitHub would take for markup outside `code`."""
    parts = re.split(r"(`[^`]*`)", " ".join(text.split()))
    markup = r"[\\*<~$]|(?<![^\W_])_|_(?![^\W_])|\](?=\()"
    return "".join(part if part.startswith("`") else re.sub(markup, r"\\\g<0>", part) for part in parts)


def _fenced(text: str, language: str) -> str:
    return f"```{language}\n{text}\n```"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
