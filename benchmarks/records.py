"""Hold `fit` against a folder of records and their reference fits. Exits 1 on a miss.

    python -m benchmarks.records FOLDER

Each fits.json in or under the folder has an entry for each record beside it: `time`, `input` and
`output` (names, or numbers from 0), `expect`, and `models` with the preferred one named by `best`.
A generated record also has its `true_model`. `fit` is told the columns and nothing of the layout.
"""

import json
import sys
from pathlib import Path

from typer.testing import CliRunner

from lambdaloop.cli import build_app
from lambdaloop.cli.output import print_table

VERDICTS = {"fit": "good", "fit with a warning": "doubtful", "refuse": "refused"}
LIMITS = {"rmse": 0.10, "gain": 0.03, "lag + delay": 0.05}


def run_fit(path, entry, *more):
    def column(name):
        return name + 1 if isinstance(name, int) else name

    arguments = ["--pv-column", column(entry["output"]), "--out-column", column(entry["input"])]
    if entry["time"] is None:
        arguments += ["--period", entry["sample_period"]]
    else:
        for name in entry["time"] if isinstance(entry["time"], list) else [entry["time"]]:
            arguments += ["--time-column", column(name)]
    command = ["fit", *map(str, (path, *arguments, *more)), "--json"]
    return json.loads(CliRunner().invoke(build_app(), command, catch_exceptions=False).stdout)


def errors(result, entry):
    """Each figure against its reference, as a fraction."""
    model, found = result.get("model"), {}
    if model and entry["best"]:
        found["rmse"] = result["rmse"] / entry["models"][entry["best"]]["rmse"] - 1
    if model and (true := entry.get("true_model")):
        second = model.get("second_order", {"tau": 0, "zeta": 0})
        total = sum(model["lags"]) + 2 * second["zeta"] * second["tau"] + model["delay"]
        found["gain"] = model["gain"] / true["gain"] - 1
        found["lag + delay"] = total / (true["tau"] + true["delay"]) - 1
    return found


def cases(path, entry):
    if "input_before_first_row" in entry:
        yield path.name, "refused", run_fit(path, entry)
        told = ("--out-before", entry["input_before_first_row"])
        yield f"{path.name} --out-before", "good", run_fit(path, entry, *told)
    else:
        yield path.name, VERDICTS[entry["expect"]], run_fit(path, entry)


def main(folder):
    rows = []
    for index in sorted(Path(folder).rglob("fits.json")):
        for name, entry in json.loads(index.read_text(encoding="utf-8")).items():
            for label, expected, result in cases(index.parent / name, entry):
                found = errors(result, entry)
                verdict = result.get("verdict") or result["problems"][0]
                # An RMSE under the reference's is no miss.
                over = [(x if key == "rmse" else abs(x)) > LIMITS[key] for key, x in found.items()]
                met = verdict == expected and not any(over)
                figures = [f"{found[key]:+.1%}" if key in found else None for key in LIMITS]
                outcome = "ok" if met else "MISS"
                rows.append([label, expected, verdict, result.get("structure"), *figures, outcome])
    if not rows:
        sys.exit(f"{folder} holds no fits.json.")
    limits = [f"{key} ({limit:.0%})" for key, limit in LIMITS.items()]
    print_table(["record", "expected", "verdict", "structure", *limits, ""], rows)
    return int(any(row[-1] != "ok" for row in rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
