"""Make .venv and install koopmesh into it. venv.sh runs this as a script, with a bare Python."""

import fcntl
import os
import subprocess
import sys
from pathlib import Path

_FOLDERS = ("protocol", "agents", "plant", "coordinator", "launch")


def install(root: Path, wanted: str, extra: str) -> None:
    venv = root / ".venv"
    python, stamp, home = venv / "bin" / "python", venv / "installed", venv / "made-for"
    stamps = [stamp, *(venv / f"installed-{name}" for name in (*extra.split(","), extra) if name)]
    # The lock is on the folder, and the kernel releases it however this process ends.
    fcntl.flock(os.open(root, os.O_RDONLY), fcntl.LOCK_EX)
    usable = python.exists() and _holds(home, str(root))
    if usable and _holds(stamps[-1], wanted):
        return
    print(
        f"Installing koopmesh{f'[{extra}]' if extra else ''} into {venv}. This is needed only once.",
        flush=True,
    )
    if not usable:
        clear = ["--clear"] if home.exists() else []
        subprocess.run([sys.executable, "-m", "venv", *clear, venv], check=True)
        home.write_text(str(root))
    pip = [str(python), "-I", "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    project = f".[{extra}]" if extra else "."
    subprocess.run([*pip, "--no-compile", "--editable", project], check=True, cwd=root)
    # pip would compile on one core, the libraries' own tests too, and nothing of an editable install.
    # Under PYTHONDONTWRITEBYTECODE, what is not compiled here is compiled by every process.
    compiler = [str(python), "-I", "-m", "compileall", "-qq", "-j0", "-x", "site-packages/.*/tests/"]
    subprocess.run([*compiler, venv / "lib", *_FOLDERS], check=False, cwd=root)
    for path in stamps:
        path.write_text(wanted)


def _holds(path: Path, text: str) -> bool:
    return path.is_file() and path.read_text() == text


if __name__ == "__main__":
    try:
        install(Path(sys.argv[1]), sys.argv[2], sys.argv[3])
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Error: the installation failed: {error}\nOn Debian and Ubuntu it needs python3-venv.")
    except KeyboardInterrupt:
        sys.exit(130)
