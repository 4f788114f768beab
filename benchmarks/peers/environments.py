"""Other people's packages, each in an environment of its own, and never a dependency."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from benchmarks.timing import whole_process

ROOT = Path(__file__).parents[2]
FOLDER = Path(__file__).parents[1] / ".peers"
DRIVERS = Path(__file__).parent / "drivers"
_OFFLINE = {"AMICAL_NO_SIMBAD": "1", "MPLBACKEND": "agg", "JAX_PLATFORMS": "cpu"}
_DROPPED = ("PYTHONDONTWRITEBYTECODE", "PYTHONPATH", "XLA_FLAGS")


def child_environment():
    """Return the variables for every contestant: no network features, and every core.

    JAX ignores the limits on threads that NumPy obeys, so none is passed on. To give all of them
    fewer cores, use ``taskset``.
    """
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.endswith("_NUM_THREADS") and name not in _DROPPED
    }
    return kept | _OFFLINE


def drive(python, script, job, arguments, environment):
    """Run one job of a script in ``drivers/``. Return its report, with the process's cost."""
    seconds, megabytes, output = whole_process(
        DRIVERS / script, job, json.dumps(arguments), python=python, environment=environment
    )
    report = json.loads(output.splitlines()[-1])
    return report | {"process_seconds": seconds, "megabytes": megabytes}


def drive_ours(job, folder=ROOT, **arguments):
    """Run one job of this project's driver, with the kpwidgets in `folder`."""
    environment = child_environment() | {"PYTHONPATH": str(folder)}
    return drive(sys.executable, "with_kpwidgets.py", job, arguments, environment)


@dataclass(frozen=True)
class Peer:
    """A package on PyPI at a fixed version, with the script that drives it."""

    name: str
    version: str
    script: str
    constraints: tuple[str, ...] = ()

    def __str__(self):
        return f"{self.name} {self.version}"

    def python(self):
        """Return its interpreter, after installing it if need be. Failure is a RuntimeError."""
        home = FOLDER / self.name
        python, stamp = home / "bin" / "python", home / "installed.txt"
        wanted = [f"{self.name}=={self.version}", *self.constraints]
        if python.exists() and stamp.exists() and stamp.read_text().split() == wanted:
            return python
        print(f"Installing {self} into benchmarks/{FOLDER.name}, once.", file=sys.stderr)
        shutil.rmtree(home, ignore_errors=True)
        if uv := shutil.which("uv"):
            create = [uv, "venv", "--python", sys.executable, home]
            # pip compiles by default. Without this the first run would be charged for it.
            install = [uv, "pip", "install", "--compile-bytecode", "--python", python, *wanted]
        else:
            create = [sys.executable, "-m", "venv", home]
            install = [python, "-m", "pip", "install", *wanted]
        for command in (create, install):
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                cause = (done.stderr.strip().splitlines() or ["no message"])[-1]
                raise RuntimeError(f"{self} could not be installed: {cause}")
        stamp.write_text("\n".join(wanted))
        return python

    def run(self, job, **arguments):
        """Run one job of its script."""
        return drive(self.python(), self.script, job, arguments, child_environment())


VIRGIL = Peer("virgil-astro", "0.4.1", "with_virgil.py")
FOURIEVER = Peer("fouriever", "0.4.3", "with_fouriever.py", ("numpy<2.4",))
PMOIRED = Peer("pmoired", "26.10.1", "with_pmoired.py")
AMICAL = Peer("amical", "1.8.1", "with_amical.py")
