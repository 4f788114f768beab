"""Start JupyterLab on the tutorials."""

import os
import shutil
import sys
from pathlib import Path

from kpwidgets.base.errors import InputError

_FIRST_NOTEBOOK = "01_tour.ipynb"
_DEFAULT_FOLDER = "kpwidgets-tutorials"


def _tutorials() -> Path:
    """Return where the tutorials are: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parent
    installed = package / "tutorials"
    return installed if installed.is_dir() else package.parent / "notebooks"


def copy_tutorials(folder: Path) -> None:
    """Copy into `folder` the tutorials that it lacks. A file that is there is never touched."""
    from kpwidgets.io.files import writing

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: Cannot make the folder ({error.strerror}). Choose another."
        ) from None
    for notebook in sorted(_tutorials().glob("*.ipynb")):
        if not os.path.lexists(folder / notebook.name):
            with writing(folder / notebook.name) as scratch:
                shutil.copyfile(notebook, scratch)


def lab_command(folder: Path, browser: bool, port: int | None) -> list[str]:
    """Return the command that serves `folder` on loopback only, with Jupyter's own token."""
    command = [
        sys.executable,
        "-m",
        "jupyterlab",
        str(folder / _FIRST_NOTEBOOK),
        "--ip=127.0.0.1",
        f"--ServerApp.root_dir={folder}",
        f"--LabApp.default_url=/lab/tree/{_FIRST_NOTEBOOK}",
    ]
    if not browser:
        command.append("--no-browser")
    if port is not None:
        command.append(f"--port={port}")
    # Jupyter refuses to start as root unless it is told to, and a container often runs as root.
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--allow-root")
    return command


def open_lab(folder: str | None, browser: bool = True, port: int | None = None) -> None:
    """Copy the tutorials to a folder, and replace this process with JupyterLab.

    Parameters
    ----------
    folder : str or None
        Where the tutorials are, or are copied to. None means ``kpwidgets-tutorials``.
    browser : bool, default True
        Whether to open a browser. Jupyter prints the address in any case.
    port : int, optional
        The port to serve on. By default Jupyter chooses.
    """
    root = Path(folder or _DEFAULT_FOLDER).expanduser().resolve()
    copy_tutorials(root)
    # The kernel must be this environment's, even when it is not activated.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    environment = {**os.environ, "PATH": path, "JUPYTER_PREFER_ENV_PATH": "1"}
    os.execve(sys.executable, lab_command(root, browser, port), environment)
