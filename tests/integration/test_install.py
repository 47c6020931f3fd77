"""koopmesh works away from its checkout. Dependencies come from this environment, so no index is needed."""

import os
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from zipfile import ZipFile

import pytest

from support.processes import Estimates, Job, koopmesh, read_summary

ROOT = Path(__file__).parents[2]
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation")


def call(*command, cwd=None):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.fixture
def clone(tmp_path):
    litter = shutil.ignore_patterns(".git", ".venv", ".*_cache", "__pycache__", "*.egg-info", "build", "dist")
    return shutil.copytree(ROOT, tmp_path / "a clone", ignore=litter)


def from_wheel(clone):
    call(*PIP, "wheel", *OFFLINE, "--wheel-dir", clone.parent, clone)
    return next(clone.parent.glob("koopmesh-*.whl"))


def from_git(clone):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false")
    for step in (("init", "-q"), ("add", "."), ("commit", "-q", "--no-verify", "-m", "All")):
        call(*git, *step, cwd=clone)
    return f"git+{clone.as_uri()}"


def test_a_wheel_and_a_git_url_install_the_same_files_and_these_run_the_demo(clone, tmp_path):
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    python, packages = home / "bin" / "python", Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    # A folder named in a .pth file is searched, but its own .pth files, like the checkout's, are not run.
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    call(python, *PIP[1:], "install", *OFFLINE, "--ignore-installed", "--no-compile", from_git(clone))
    with ZipFile(from_wheel(clone)) as wheel:
        packed = {name: wheel.read(name) for name in wheel.namelist() if name.startswith("koopmesh/")}
    files = [path for path in (packages / "koopmesh").rglob("*") if path.is_file()]
    assert packed == {str(path.relative_to(packages)): path.read_bytes() for path in files}
    shutil.rmtree(clone)
    assert call(python, "-P", "-c", "import koopmesh; print(koopmesh.__file__)").startswith(str(packages))

    job = koopmesh("demo", "cstr", command=[home / "bin" / "koopmesh"], cwd=tmp_path)
    run = tmp_path / "koopmesh-demo-cstr"
    summary = read_summary(run)
    assert summary["rmse_scaled"] < 0.0012
    assert len(Estimates(run).labels) == summary["samples"] > 100
    assert len({agent["pid"] for agent in summary["agents"].values()}) == 4
    assert "reactor4" in job.stdout
    assert "<html" in (run / "report.html").read_text(encoding="utf-8")


def test_run_sh_installs_once_even_if_started_twice_and_again_after_a_change(clone, tmp_path):
    # A real install needs an index, so the environment's Python is a script that records what it is asked.
    log, inner = tmp_path / "log", tmp_path / "inner"
    inner.write_text(
        f'#!/bin/sh\ncase "$*" in *" pip "*) sleep 0.5; echo pip >> "{log}";; *) echo "$PWD $*";; esac\n'
    )
    inner.chmod(0o755)
    (clone / ".venv" / "bin").mkdir(parents=True)
    (clone / ".venv" / "bin" / "python").symlink_to(inner)
    (clone / ".venv" / "made-for").write_text(str(clone.resolve()))
    options = {
        "command": [clone / "launch" / "run.sh"],
        "cwd": tmp_path,
        "env": {**os.environ, "PYTHON": sys.executable},
    }
    with Job("status", **options) as first, Job("status", **options) as second:
        assert (first.wait(), second.wait()) == (0, 0)
    assert first.stdout == second.stdout == f"{tmp_path.resolve()} -P -m koopmesh.launch status\n"
    assert koopmesh("status", **options).stderr == ""
    assert log.read_text() == "pip\n"
    with (clone / "pyproject.toml").open("a") as file:
        file.write("\n")
    assert "Installing" in koopmesh("status", **options).stderr
    assert log.read_text() == "pip\npip\n"
