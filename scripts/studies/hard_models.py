"""`infer` with `ess=4000` on models whose answers are known: its error, its cost and its alarms."""

import warnings

import torchlmc
from scripts import common, models


def measure(name, seeds):
    model, runs = models.HARD[name](), []
    for seed in range(seeds):
        options = {"constraints": model.constraints, "ess": 4000, "seed": seed, "progress": False}
        runs.append(torchlmc.infer(model.potential, model.init, **options))
    answer = model.answer()
    return {
        "Model": name,
        "Values": sum(x.numel() for x in model.init.values()),
        "Worst error, in sd": f"{max(models.worst_error(run, answer) for run in runs):.3f}",
        "Most calls": max(run.gradient_evaluations // len(run.divergences) for run in runs),
        "Warned": f"{sum(bool(run.warnings) for run in runs)} of {seeds}",
    }


def main():
    options = common.parser(__doc__, "hard_models").parse_args()
    warnings.simplefilter("ignore", torchlmc.ConvergenceWarning)
    rows = [
        measure(name, 1 if options.quick else 4)
        for name in list(models.HARD)[: options.quick or None]
    ]
    common.write_csv(options.out / "errors.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
