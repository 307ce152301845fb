"""The published QGP runs, calibrated against the measured J/psi cross-sections of the proton."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.studies.common import build_parser, enter_study_directory, run_redouble
from redouble import Surrogate, load_result
from redouble.simulators.problems.qgp import RANGES

OUTPUTS = [f"proton_{column}" for column in range(45)]  # as the measurements name them


def read_published_runs(directory: Path, row_count: int, split: str) -> pd.DataFrame:
    """Read the runs at the regulator m = 0.5 GeV. The files have no header, and m comes first."""
    x, y = (
        np.loadtxt(directory / f"MTGP_{row_count}_{part}0_{split}.csv", delimiter=",")
        for part in "xy"
    )
    return pd.DataFrame(np.hstack([x[:, 1:], y]), columns=[*RANGES, *OUTPUTS])


def check_predictions(surrogate: Surrogate, test_runs: pd.DataFrame) -> dict[str, float]:
    prediction, actual = (
        surrogate.predict_all(test_runs),
        test_runs[list(surrogate.outputs)].to_numpy(),
    )
    low, high = prediction.interval(0.95)
    error = float(np.median(np.abs(prediction.mean / actual - 1)))
    coverage = float(np.mean((low <= actual) & (actual <= high)))
    print(
        f"\nAt {len(test_runs)} runs that the surrogate has not seen, "
        f"its median error is {error:.1%},\n"
        f"and its 95% intervals hold {coverage:.1%} of the values."
    )
    return {"error": error, "coverage": coverage}


def check_recovery(surrogate: Surrogate, test_runs: pd.DataFrame, measured: pd.DataFrame) -> None:
    """Take the test run that is nearest to the data as the truth, and infer its inputs."""
    values, sd = test_runs[measured["output"]].to_numpy(), measured["sd"].to_numpy()
    row = np.argmin((((values - measured["value"].to_numpy()) / sd) ** 2).sum(axis=1))
    synthetic = measured.assign(value=np.random.default_rng(0).normal(values[row], sd))
    summary = surrogate.calibrate(synthetic, progress=False).summary[["5%", "50%", "95%"]]
    print(f"\nCalibrated against unseen run {row}, with noise of the measurements' size:")
    print(summary.assign(truth=test_runs.iloc[row]).to_string(float_format="{:.3g}".format))


def predict_unmeasured(surrogate: Surrogate, measured: pd.DataFrame) -> None:
    """Calibrate without the highest energy's measurement, and predict it under that posterior."""
    holdout = measured.loc[measured["at"].idxmax()]
    posterior = surrogate.calibrate(measured.drop(index=holdout.name), progress=False)
    conditioned = surrogate.under(posterior)
    low, median, high = (
        conditioned.quantile(q, output=holdout["output"]).mean for q in (0.05, 0.5, 0.95)
    )
    print(
        f"\nWithout its measurement, the cross-section at {holdout['at']:g} GeV is predicted as "
        f"{median:.0f} nb, 90% in [{low:.0f}, {high:.0f}]."
        f"\nIt was measured as {holdout['value']:.0f} +- {holdout['sd']:.0f} nb."
    )


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = build_parser("qgp", __doc__)
    parser.add_argument("tables", type=Path, help="the directory of the MTGP_*.csv files")
    parser.add_argument("measurements", type=Path, help="the directory of measurements.csv")
    parser.add_argument("--runs", type=int, default=256, help="of the 1024; default: %(default)s")
    options = parser.parse_args(argv)
    try:
        runs = read_published_runs(options.tables, 1024, "train")
        test_runs = read_published_runs(options.tables, 256, "test")
        measured = pd.read_csv(options.measurements / "measurements.csv")
    except OSError as error:
        parser.error(f"{error} See docs/studies/qgp.md for the files.")
    outputs = OUTPUTS[:1] if options.small else OUTPUTS
    measured = measured[measured["output"].isin(outputs)]
    runs = runs[[*RANGES, *outputs]][: 32 if options.small else options.runs]
    tracking = "--no-tracking" if options.small else ""
    fix_flags = [f"--fix {name}={np.mean(RANGES[name])}" for name in RANGES if name != "QsmuRatio"]
    flags = " ".join([tracking, *fix_flags]) if options.small else ""

    with enter_study_directory(options.dir, "qgp"):
        runs.to_csv("runs.csv", index=False)
        measured.to_csv("measurements.csv", index=False)
        ranges = " ".join(f"--input {name}={low}:{high}" for name, (low, high) in RANGES.items())
        shutil.rmtree("campaigns/runs", ignore_errors=True)  # or other runs would go to runs-2
        run_redouble(f"fit runs.csv {ranges} {tracking}")
        run_redouble(f"calibrate campaigns/runs measurements.csv --out calibration {flags}")

        surrogate = load_result("campaigns/runs").surrogate
        metrics = check_predictions(surrogate, test_runs)
        if not options.small:
            check_recovery(surrogate, test_runs, measured)
            predict_unmeasured(surrogate, measured)
    return metrics


if __name__ == "__main__":
    main()
