"""Run the studies of `restore`, and fail if a mean figure is worse than the one in gates.json.

A gate may lose 0.1 dB, 2% in error, 2 points of coverage, or 2 verdicts. The gates `pairs` and
`scanners` need the folders of those studies.
"""

import argparse
import csv
import json
import math
import statistics
import subprocess
import sys
from pathlib import Path

from scripts import common

RECORD = Path(__file__).with_name("gates.json")
# For each unit, the loss from the recorded figure to the present one, and the most that is allowed.
UNITS = {
    "dB": (lambda then, now: then - now, 0.1),
    "error": (lambda then, now: now / then - 1, 0.02),
    "coverage": (lambda then, now: then - now, 0.02),
    "right verdicts": (lambda then, now: then - now, 2),
}


def column(rows, name):
    """Its numbers, with 90% as 0.9."""
    return [float(row[name].rstrip("%")) / (100 if "%" in row[name] else 1) for row in rows]


def mean(rows, name):
    return statistics.mean(column(rows, name))


def quality(rows):
    for method in ("Learned", "TV"):
        own = [row for row in rows if row["method"] == method]
        yield method, "dB", mean(own, "dB")
        yield method, "coverage", mean(own, "inside")


def blind(rows):
    yield "No PSF", "dB", mean(rows, "found")
    yield "No PSF", "coverage", mean(rows, "inside")


def pairs(rows):
    yield "All", "dB", mean(rows, "dB, mean")
    yield "All", "error", mean(rows, "Unexplained, mean")


def verdicts(rows):
    def of(trial):
        return [row for row in rows if row["trial"] == trial]

    for trial in ("The right model", "No PSF"):
        yield trial, "error", mean(of(trial), "error")
        yield trial, "right verdicts", sum(not row["failed"] for row in of(trial))
    for trial in ("A PSF 1.5 times too wide", "A stated noise 3 times off"):
        yield trial, "right verdicts", sum(row["named"] == "True" for row in of(trial))


def stacks(rows):
    yield "All", "error", statistics.geometric_mean(column(rows, "Ratio"))
    yield "All", "coverage", mean(rows, "Inside, on the structures")


def scanners(rows):
    yield "All", "dB", mean(rows, "restore, dB")
    yield "All", "coverage", mean(rows, "Inside")


GATES = {gate.__name__: gate for gate in (quality, blind, pairs, verdicts, stacks, scanners)}
FOLDERS = ("pairs", "scanners")


def figures(gate, out):
    """From the table that the study has written."""
    with (out / gate / f"{gate}.csv").open(newline="") as file:
        found = GATES[gate](list(csv.DictReader(file)))
        return {f"{gate}: {name}: {unit}": round(value, 4) for name, unit, value in found}


def compared(name, then, now):
    loss, allowed = UNITS[name.rpartition(": ")[2]]
    passes = math.isfinite(now) and loss(then, now) <= allowed
    return {"Figure": name, "Recorded": then, "Now": now, "Verdict": "holds" if passes else "LOST"}


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("gates", nargs="*", help=f"of {', '.join(GATES)}; by default, all that can")
    flags.add_argument("--out", type=Path, default=Path("results"), help="%(default)s")
    for gate in FOLDERS:
        flags.add_argument(f"--{gate}", type=Path, metavar="FOLDER")
    flags.add_argument("--reuse", action="store_true", help="judge the tables that are in --out")
    flags.add_argument("--record", action="store_true", help="make these the figures to keep")
    options = flags.parse_args()
    lacking = {gate for gate in FOLDERS if not (options.reuse or getattr(options, gate))}
    if unknown := set(options.gates) - (GATES.keys() - lacking):
        flags.error(f"{', '.join(sorted(unknown))}: no such gate, or its folder was not given")
    found = {}
    for gate in options.gates or [gate for gate in GATES if gate not in lacking]:
        if not options.reuse:
            folder = [getattr(options, gate)] if gate in FOLDERS else []
            study = [sys.executable, "-m", f"scripts.studies.{gate}", *folder]
            subprocess.run([*study, "--out", options.out / gate], check=True)
        found |= figures(gate, options.out)
    recorded = json.loads(RECORD.read_text())
    if options.record:
        RECORD.write_text(json.dumps(recorded := recorded | found, indent=1) + "\n")
    rows = [compared(name, recorded[name], now) for name, now in found.items()]
    common.print_table(rows)
    sys.exit(any(row["Verdict"] == "LOST" for row in rows))


if __name__ == "__main__":
    main()
