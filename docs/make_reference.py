"""Write reference.md from the docstrings of the public API: python docs/make_reference.py"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import koopmesh

PAGE = Path(__file__).with_name("reference.md")
HEAD = """# API reference

<!-- Made from the docstrings. Change those, and run: python docs/make_reference.py -->

This page lists the Python API. [Using koopmesh from Python](python.md) is the guide to it."""


def public() -> Iterator[tuple[str, Any]]:
    """The functions, and then each class followed by its methods."""
    members = {name: getattr(koopmesh, name) for name in koopmesh.__all__}
    for name, member in sorted(members.items(), key=lambda item: inspect.isclass(item[1])):
        yield name, member
        for method, function in vars(member).items():
            if inspect.isfunction(function) and not method.startswith("_"):
                yield f"{name}.{method}", function


def call(name: str, function: Any) -> str:
    """The signature without its annotations, which name types that are not public."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def markdown(member: Any) -> Iterator[str]:
    text, *sections = re.split(r"^(\w+):\n", inspect.getdoc(member) or "", flags=re.MULTILINE)
    yield text.strip()
    for title, indented in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title == "Example":
            yield f"```pycon\n{body}\n```"
        elif title == "Returns":
            yield f"**Returns:** {body}"
        else:
            entries = (entry.split(": ", 1) for entry in re.sub(r"\n +", " ", body).splitlines())
            rows = (f"| `{name}` | {meaning} |" for name, meaning in entries)
            yield "\n".join([f"| {title} | Meaning |", "|---|---|", *rows])


def page() -> str:
    blocks = [HEAD, *markdown(koopmesh)]
    for name, member in public():
        blocks.append(f"{'###' if '.' in name else '##'} `{name}`")
        if inspect.isfunction(member):
            blocks.append(f"`{call(name, member)}`")
        blocks += markdown(member)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
