"""Calibrates HYMOD against three years of a river's daily flow, and forecasts the fourth."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.studies.common import (
    QUICK_FLAGS,
    build_parser,
    enter_study_directory,
    run_redouble,
)
from redouble import load_result

CALIBRATION_DAYS = 1095  # 2013 to 2015
SAMPLE_COUNT = 200


def plot_forecast(measured: np.ndarray, flows: np.ndarray, band: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    axes, days = figure.subplots(), np.arange(1, len(measured) + 1)
    axes.fill_between(days, *band, alpha=0.25, linewidth=0, label="90% of the measurements")
    axes.plot(days, np.median(flows, axis=0), label="forecast")
    axes.plot(days, measured, "k.", markersize=3, label="measured")
    axes.set(xlabel="day of 2016", ylabel="flow (l/s)", xlim=(1, len(days)), ylim=(0, None))
    axes.legend()
    return figure


def main(argv: list[str] | None = None) -> dict[str, float]:
    options = build_parser("hymod", __doc__).parse_args(argv)
    from experiments.studies.hymod.hymod import CATCHMENT, flow

    observed = np.array(CATCHMENT.evaluation())
    days = np.arange(0, CALIBRATION_DAYS, 30 if options.small else 1)
    with enter_study_directory(options.dir, "hymod"):
        table = pd.DataFrame({"output": "flow", "at": days, "value": observed[days]})
        table.to_csv("measured.csv", index=False)
        run_redouble(f"run hymod.toml {QUICK_FLAGS} {'--tolerance 0.5' if options.small else ''}")

        result = load_result("hymod")
        print(result.posterior)
        samples = result.posterior.samples.sample(SAMPLE_COUNT // 10**options.small, random_state=0)
        flows = result.surrogate.mean(samples)[:, CALIBRATION_DAYS:]
        sd = np.hypot(
            samples[["flow_sd"]].to_numpy(), samples[["flow_relative_sd"]].to_numpy() * flows
        )
        draws = flows + sd * np.random.default_rng(0).standard_normal((20, *flows.shape))
        band, measured = np.percentile(draws, [5, 95], axis=(0, 1)), observed[CALIBRATION_DAYS:]
        inputs = samples[list(result.surrogate.inputs.names)].to_numpy()
        direct = np.array([flow(x) for x in inputs])[:, CALIBRATION_DAYS:]
        metrics = {
            "error": float(np.linalg.norm(flows - direct) / np.linalg.norm(direct)),
            "efficiency": float(1 - np.mean((flows.mean(axis=0) - measured) ** 2) / measured.var()),
            "coverage": float(np.mean((band[0] <= measured) & (measured <= band[1]))),
        }
        print(
            f"\nFor 2016, at {len(samples)} samples of the posterior:\n"
            f"  the surrogate is within {metrics['error']:.2%} of direct runs\n"
            f"  the forecast explains {metrics['efficiency']:.0%} of the measurements' variance\n"
            f"  its 90% band holds {metrics['coverage']:.0%} of them"
        )
        plot_forecast(measured, flows, band).savefig("forecast.png", dpi=80)
    return metrics


if __name__ == "__main__":
    main()
