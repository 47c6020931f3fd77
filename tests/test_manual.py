"""The API's docstrings are complete and true, the reference is made from them, and every link resolves."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import koopmesh

ROOT = Path(__file__).parent.parent
REFERENCE = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
PUBLIC = dict(REFERENCE["public"]())
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])


def run_example(member, names):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(member), names, member.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example, clear_globs=False)
    assert attempted and not failed
    return example.globs


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstrings_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(PUBLIC[name], run_example(koopmesh, {}))


@pytest.mark.parametrize(
    "name", [n for n in PUBLIC if inspect.isfunction(PUBLIC[n]) or n == "LinearSubsystem"]
)
def test_a_docstring_describes_each_parameter_and_the_result(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    described = re.findall(r"^    (\w+): ", text.partition("Example:")[0], re.MULTILINE)
    assert described == [parameter for parameter in signature.parameters if parameter != "self"]
    assert ("\nReturns:\n" in text) == (signature.return_annotation is not None)


def test_the_reference_is_up_to_date():
    written = REFERENCE["PAGE"].read_text(encoding="utf-8")
    assert written == REFERENCE["page"](), "Run: python docs/make_reference.py"


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def links(page):
    """Each relative link's file and anchor."""
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        file, _, anchor = link.partition("#")
        yield (page.parent / file if file else page), anchor


def anchors(page):
    titles = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_anchor_resolves(page):
    for target, anchor in links(page):
        assert target.exists(), target
        assert not anchor or anchor in anchors(target), f"{target.name}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme = ROOT / "README.md"
    assert set(PAGES) - {target for target, _ in links(readme)} == {readme}
