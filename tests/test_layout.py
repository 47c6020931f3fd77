"""The folders import each other as the architecture says, and an install gets all of them."""

import ast
import subprocess
import sys
import tomllib
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "protocol": {"protocol"},
    "agents": {"protocol", "agents"},
    "plant": {"protocol", "plant"},
    "coordinator": {"protocol", "coordinator"},
    "launch": {"protocol", "agents", "plant", "coordinator", "launch"},
}
GROUPED = [*MAY_IMPORT, "agents/estimation", "agents/identification", "plant/history"]
SOURCE = [path for folder in MAY_IMPORT for path in sorted((ROOT / folder).rglob("*.py"))]
MOST_MODULES = 12


def package_of(path):
    return ".".join(("koopmesh", *path.parent.relative_to(ROOT).parts))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package_of(path))
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_it_may(folder):
    used = {
        (name.split(".")[1], str(path.relative_to(ROOT)))
        for path in (ROOT / folder).rglob("*.py")
        for name in imported(path)
        if name.startswith("koopmesh.")
    }
    assert used
    assert {use for use in used if use[0] not in MAY_IMPORT[folder]} == set()


@pytest.mark.parametrize("folder", GROUPED)
def test_imports_go_one_way_between_the_groups_of_a_folder(folder):
    """A module that lies beside the sub-folders counts as a group of its own."""
    prefix, uses = f"koopmesh.{folder.replace('/', '.')}.", defaultdict(set)
    for path in (ROOT / folder).rglob("*.py"):
        group = path.relative_to(ROOT / folder).parts[0].removesuffix(".py")
        names = (name.removeprefix(prefix) for name in imported(path) if name.startswith(prefix))
        uses[group] |= {name.partition(".")[0] for name in names} - {group}
    assert any(uses.values())
    TopologicalSorter(uses).prepare()  # Its CycleError names the groups.


def test_a_folder_fits_on_a_screen():
    modules = Counter(package_of(path) for path in SOURCE if path.name != "__init__.py")
    # This one is a flat list by design, with one module for each subcommand.
    del modules["koopmesh.launch.commands"]
    assert {package: count for package, count in modules.items() if count > MOST_MODULES} == {}


def test_no_class_name_is_defined_twice():
    homes = defaultdict(list)
    for path in SOURCE:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(str(path.relative_to(ROOT)))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_the_folders_of_the_tests_mirror_those_of_the_source():
    tested = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert {folder for folder in tested if not any((ROOT / folder).glob("*.py"))} == {Path("integration")}
    assert {folder.parts[0] for folder in tested if folder.parts} >= set(MAY_IMPORT)


def test_every_folder_with_code_is_a_listed_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = set(map(package_of, SOURCE))
    assert sorted(listed) == sorted({"koopmesh", *found})


def loaded_by(*modules):
    script = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    output = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True, check=True)
    return set(output.stdout.split())


def test_an_agent_loads_no_table_plot_or_web_library():
    loaded = loaded_by(
        "koopmesh.launch.commands.agent",
        "koopmesh.launch.wiring.models",
        "koopmesh.agents.runtime.estimating",
        "koopmesh.agents.runtime.identifying",
        "koopmesh.agents.identification",
    )
    assert "zmq" in loaded
    assert not loaded & {"pandas", "pyarrow", "matplotlib", "jinja2", "networkx", "tqdm", "http.server"}


def test_help_loads_nothing_heavy():
    commands = ("demo", "identify", "estimate", "run", "status", "health", "agent", "plant", "coordinator")
    loaded = loaded_by("koopmesh.launch.cli", *(f"koopmesh.launch.commands.{name}" for name in commands))
    assert "click" in loaded
    assert not loaded & {"numpy", "zmq", "pandas", "scipy"}
