"""The tutorial's commands and the examples, as they are written."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def run(arguments, folder):
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=150)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_tutorial_leads_to_good_estimates(tmp_path):
    commands = re.findall(r"^koopmesh (.*)$", (DOCS / "tutorial.md").read_text(), re.MULTILINE)
    printed = {c.split()[0]: run(["-m", "koopmesh.launch", *shlex.split(c)], tmp_path) for c in commands}
    assert list(printed) == ["simulate", "init", "identify", "estimate", "run"]
    assert "the regression" in printed["identify"]
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["rmse_scaled"] < 0.003
    assert len((tmp_path / "live" / "estimates.csv").read_text().splitlines()) == 101


@pytest.mark.parametrize(
    ("example", "figure", "limit"),
    [
        ("own_data", r"wall: (\S+) K", 0.25),
        ("own_lift", r"percentage'\]: (\S+)", 0.01),
        ("own_loop", r"by (\S+)", 0.04),
    ],
)
def test_an_example_runs_and_estimates_well(example, figure, limit):
    assert float(re.search(figure, run([f"{example}.py"], DOCS / "examples"))[1]) < limit


def anchors(page):
    titles = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text()):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
