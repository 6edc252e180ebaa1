"""Print the path of the newest Python on PATH or under pyenv, or fail if none is newer than this one."""

import os
import re
import subprocess
import sys
from pathlib import Path


def version_of(python: Path) -> tuple[int, ...]:
    """Empty for one that does not run, such as a shim of a version that is not active."""
    script = "import sys, ensurepip; print(*sys.version_info[:2])"
    answer = subprocess.run([python, "-c", script], capture_output=True, text=True)
    return tuple(map(int, answer.stdout.split())) if answer.returncode == 0 else ()


if __name__ == "__main__":
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    found = [
        (version_of(path), str(path))
        for folder in folders
        for path in folder.glob("python3.*")
        if (name := re.fullmatch(r"python3\.(\d+)", path.name))
        and int(name[1]) > sys.version_info.minor
    ]
    if not any(version for version, _ in found):
        sys.exit(1)
    print(max(found)[1])
