"""What `auto` costs a loop, how that grows with a file, and what it gains over SIMC.

    python -m benchmarks.tuning [LOOPS]

Exits 1 on a miss. Every loop of a file has a model of its own, so no result is reused.
"""

import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from lambdaloop import Model
from lambdaloop.cli.output import print_table
from lambdaloop.tuning.design import Wishes, rank
from lambdaloop.tuning.plant import Plant

MODELS = {
    "lag + delay": Model(1, [10], 3),
    "two lags + delay": Model(1, [10, 4], 2),
    "integrator + lag + delay": Model(0.1, [20], 1, integrator=True),
    "three lags + inverse response + delay": Model(2, [10, 4, 1], 2, leads=[-1]),
    "light damping + delay": Model(1, [], 1, second_order=(5, 0.05)),
}


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def one_loop():
    for label, model in MODELS.items():
        plants = [Plant(model, 0.1 + i / 1000) for i in range(5)]
        took = statistics.median(seconds(lambda p=p: rank(p, Wishes())) for p in plants)
        yield f"auto, {label} (s)", took, 0.3


def against_simc():
    ratios = []
    for ratio in np.geomspace(0.02, 3, 12):
        plant = Plant(Model(1, [1 / ratio], 1), 0.1)
        auto, simc = (rank(plant, Wishes(rule)).candidates[0] for rule in ("auto", "simc-pi"))
        ratios.append(auto.scores.load_iae / simc.scores.load_iae)
    yield "load IAE over simc-pi's, geometric mean", statistics.geometric_mean(ratios), 0.75
    yield "load IAE over simc-pi's, worst", max(ratios), 1


def save(folder, count):
    file = Path(folder, f"{count}.yaml")
    loops = (
        f"  L{i}: {{model: {{gain: 1, lags: [{5 + i / 20}], delay: 3}}}}\n" for i in range(count)
    )
    file.write_text("version: 1\nperiod: 0.1\nloops:\n" + "".join(loops))
    command = [sys.executable, "-m", "lambdaloop", "tune", str(file), "--save"]
    return seconds(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))


def files(loops):
    with TemporaryDirectory() as folder:
        start = save(folder, 1)
        small, large = ((save(folder, n + 1) - start) / n for n in (loops // 10, loops))
    yield f"tune --save, a loop of {loops:,} (s)", large, 0.3
    yield f"the same, over a loop of {loops // 10:,}", large / small, 1.3


def main():
    loops = int(sys.argv[1]) if sys.argv[1:] else 1000
    results = [*one_loop(), *against_simc(), *files(loops)]
    rows = [[*result, "ok" if result[1] <= result[2] else "MISS"] for result in results]
    print_table(["", "measured", "at most", ""], rows)
    return any(row[-1] == "MISS" for row in rows)


if __name__ == "__main__":
    sys.exit(main())
