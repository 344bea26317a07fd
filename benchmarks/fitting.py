"""How often the stated range holds the true gain, and what a long record costs.

    python -m benchmarks.fitting [PLANTS]

Exits 1 on a miss. The cost is that of the whole command, less its time on a record of 100 rows.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from lambdaloop import Model
from lambdaloop.cli.output import print_table
from lambdaloop.identify.fit import fit_record
from lambdaloop.identify.ranges import CONFIDENCE
from tests.identify.plants import noise, random_test, respond

PLANT = Model(1.5, [40, 9], 12)


def coverage(plants):
    for label, memory in (("white", 0), ("correlated over 5 samples", 5), ("over 30 samples", 30)):
        inside = []
        for seed in range(plants):
            model, record = random_test(seed, memory)
            if spans := fit_record(record).uncertainty:
                inside.append(spans["gain"][0] <= model.gain <= spans["gain"][1])
        share = float(np.mean(inside))
        met = share > CONFIDENCE - 0.05 - 2 * np.sqrt(0.05 / plants)
        yield [label, len(inside), f"{share:.1%}", f"{CONFIDENCE:.0%}", "ok" if met else "MISS"]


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
        paths = {rows: Path(folder, f"{rows}.csv") for rows in (100, 10_000, 1_000_000)}
        for rows, path in paths.items():
            write_export(path, rows)
        start_up = min(run(paths[100])[0] for _ in range(2))
        for rows, limit in ((10_000, 3), (1_000_000, 30)):
            seconds, memory = run(paths[rows])
            met = seconds - start_up < limit and memory < 1000
            target = f"{limit} s, 1000 MB"
            yield [
                f"{rows:,}",
                seconds,
                seconds - start_up,
                memory,
                target,
                "ok" if met else "MISS",
            ]


def main(plants=200):
    timed = list(costs())
    print_table(["rows", "whole (s)", "after start-up (s)", "peak (MB)", "target", ""], timed)
    covered = list(coverage(int(plants)))
    print_table(["noise", "plants fitted", "true gain in range", "claimed", ""], covered)
    return int(any(row[-1] != "ok" for row in timed + covered))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
