import os
import subprocess
import sys

from tests.support import LAMBDALOOP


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
