import os
import signal
import subprocess
import sys

import pytest

from tests.support import LAMBDALOOP, process


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", *LAMBDALOOP[1:], "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip().split(".")[0] for line in result.stderr.splitlines()}
    assert "typer" in loaded and "check" in result.stdout
    assert not loaded & {"numba", "asyncua", "scipy", "plotly", "fastapi"}


def test_prints_what_the_output_cannot_encode(tmp_path):
    path = tmp_path / "炉.yaml"
    path.write_text("period: 1\nloops: {A: {pid: {kc: 1, action: reverse}}}")
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    result = subprocess.run([*LAMBDALOOP, "check", path], capture_output=True, env=narrow)
    assert result.returncode == 0, result.stderr
    assert rb"\u7089.yaml: OK" in result.stdout


@pytest.mark.parametrize(
    ("command", "options", "status"),
    [("run", "--simulate", 0), ("hil", "", 1), ("bump", "A --simulate --step 1 --band 0 9", 1)],
)
def test_a_stop_while_starting_is_no_success_for_a_command_that_tests(
    tmp_path, command, options, status
):
    os.mkfifo(path := tmp_path / "plant.yaml")
    words = [*LAMBDALOOP, command, path, *options.split()]
    # The pipe opens once the command reads it, and then keeps the command waiting.
    with process(words, cwd=tmp_path, stderr=subprocess.PIPE) as child, path.open("w"):
        child.send_signal(signal.SIGTERM)
        assert "Stopped before the first scan." in child.communicate(timeout=120)[1]
        assert child.returncode == status
