"""How often the stated range holds the true gain, and what a long record costs.

    python -m benchmarks.fitting [PLANTS]

Exits 1 on a miss. The cost is that of the whole command, less that of refusing three rows.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measure import report
from lambdaloop import Model
from lambdaloop.identify.fit import fit_record
from lambdaloop.identify.ranges import CONFIDENCE
from tests.identify.plants import noise, random_test, respond

PLANT = Model(1.5, [40, 9], 12)


def coverage(plants):
    for label, memory in (
        ("white", 0),
        ("correlated over 5 samples", 5),
        ("correlated over 30 samples", 30),
    ):
        inside = []
        for seed in range(plants):
            model, record = random_test(seed, memory)
            if spans := fit_record(record).uncertainty:
                inside.append(spans["gain"][0] <= model.gain <= spans["gain"][1])
        least = CONFIDENCE - 0.03 - 2 * np.sqrt(0.05 / plants)  # less what chance may take
        yield report(
            f"True gain in its {CONFIDENCE:.0%} range, noise {label}",
            100 * np.mean(inside),
            unit="%",
            at_least=round(100 * least),
            note=f"{len(inside)} of {plants} plants not refused",
        )


def write_export(path, rows):
    """The costly kind: dated stamps, and an output whose last digit moves in every row."""
    out = 40 + 5 * np.repeat(np.random.default_rng(1).choice([-1, 1], rows // 50), 50)
    pv = 50 + respond(PLANT, out, fine=1) + noise(rows, 0.2)
    stamps = np.datetime64("2025-05-01T00:00:00") + np.arange(rows)
    with path.open("w") as file:
        file.write("time,out,pv\n")
        for row in zip(stamps.astype(str), out + noise(rows, 0.005, 2), pv, strict=True):
            file.write("{},{:.3f},{:.3f}\n".format(*row))


def run(path):
    """Seconds, and peak memory in MB."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "lambdaloop", "fit", path, "--json"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status and path.stat().st_size > 10_000:
        sys.exit(f"fit failed on {path.name}.")
    return time.perf_counter() - began, usage.ru_maxrss / 1000


def costs():
    with TemporaryDirectory() as folder:
        path = Path(folder, "trend.csv")
        path.write_text("time,out,pv\n0,1,2\n1,2,3\n2,2,4\n")
        start_up = min(run(path)[0] for _ in range(2))
        for rows, limit in ((10_000, 3), (1_000_000, 30)):
            write_export(path, rows)
            seconds, memory = run(path)
            note = f"after a start-up of {start_up:.2g} s"
            yield report(
                f"Fit {rows:,} rows", seconds - start_up, unit="s", at_most=limit, note=note
            )
        yield report(f"Memory for {rows:,} rows", memory, unit="MB", at_most=1000)


def main(plants=200):
    return int(not all([*costs(), *coverage(int(plants))]))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
