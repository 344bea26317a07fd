import os
import shutil
import subprocess
import sys

from tests.support import ROOT

CALLER = """
from lambdaloop.kernel.callee import answer
from lambdaloop.kernel.jit import entry

@entry
def ask():
    return answer()
"""
CALLEE = """
from lambdaloop.kernel.jit import inner

@inner
def answer():
    return {}
"""


def test_neither_an_edit_in_another_file_nor_a_damaged_cache_runs_stale_machine_code(tmp_path):
    kernel = tmp_path / "lambdaloop" / "kernel"
    kernel.mkdir(parents=True)
    (kernel.parent / "__init__.py").touch()
    for name in ("jit.py", "cache.py"):
        shutil.copy(ROOT / "src/lambdaloop/kernel" / name, kernel)
    (kernel / "caller.py").write_text(CALLER)

    def ask(answer):
        (kernel / "callee.py").write_text(CALLEE.format(answer))
        script = "from lambdaloop.kernel.caller import ask; print(ask(), len(ask.stats.cache_hits))"
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-B", "-c", script]
        return subprocess.check_output(command, env=environment, text=True).split()

    assert [ask(1), ask(1), ask(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]

    for damaged in ("*.nbc", "*.nbi"):
        [path] = (kernel / "__pycache__").glob(damaged)
        path.write_bytes(path.read_bytes()[:40])
        assert [ask(2), ask(2)] == [["2", "0"], ["2", "1"]]
