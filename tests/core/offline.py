"""Libraries that probe the network as they start get one of loopback alone."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest


def offline_python(library):
    """Return the command that starts Python there, or skip the test."""
    command = ["unshare", *["-r"] * bool(os.getuid()), "-n"]
    command += ["sh", "-c", 'ip link set lo up && "$@"', "-"]
    if not (find_spec(library) and shutil.which("unshare")):
        pytest.skip(f"needs {library} and unshare")
    if subprocess.run([*command, "true"]).returncode:
        pytest.skip("network namespaces are not allowed here")
    return [*command, sys.executable]
