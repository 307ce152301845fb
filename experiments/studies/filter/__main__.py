"""An active filter's whole frequency response under component tolerances, from ngspice."""

import numpy as np
from matplotlib.figure import Figure

from experiments.studies.common import (
    QUICK_FLAGS,
    build_parser,
    enter_study_directory,
    run_redouble,
)
from redouble import Campaign, load_result

PASSBAND, MAX_GAIN = 1000, 1.5  # Hz and dB
STOPBAND, MIN_LOSS = 2000, 29.5
BOARD_COUNT = 100_000


def meets_specification(frequency: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Return the (boards,) verdicts for the (boards, frequencies) `gain`."""
    is_flat = np.abs(gain[:, frequency <= PASSBAND]).max(axis=1) <= MAX_GAIN
    return is_flat & (gain[:, frequency >= STOPBAND].max(axis=1) <= -MIN_LOSS)


def plot_response(frequency: np.ndarray, boards: np.ndarray, errors: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    response_axes, error_axes = figure.subplots(1, 2)
    is_plotted = frequency <= 1.25 * PASSBAND
    low, median, high = np.percentile(boards[:, is_plotted], [0.5, 50, 99.5], axis=0)
    response_axes.fill_between(
        frequency[is_plotted], low, high, alpha=0.3, label="99% of the boards"
    )
    response_axes.plot(frequency[is_plotted], median, label="median")
    response_axes.hlines([-MAX_GAIN, MAX_GAIN], frequency[0], PASSBAND, "C3", label="specification")
    response_axes.set(
        title="The passband", xlabel="frequency [Hz]", ylabel="gain [dB]", ylim=(-4, 2.5)
    )
    response_axes.legend(loc="lower left")
    error_axes.loglog(frequency, boards.std(axis=0), label="spread between boards")
    error_axes.loglog(
        frequency, np.sqrt(np.mean(errors**2, axis=0)), label="error of the surrogate"
    )
    error_axes.set(
        title=f"Against {len(errors)} direct runs", xlabel="frequency [Hz]", ylabel="RMS [dB]"
    )
    error_axes.legend()
    return figure


def main(argv: list[str] | None = None) -> dict[str, float]:
    options = build_parser("filter", __doc__).parse_args(argv)
    with enter_study_directory(options.dir, "filter"):
        run_redouble("check filter.toml")
        run_redouble(f"run filter.toml {f'--max-rounds 3 {QUICK_FLAGS}' if options.small else ''}")

        surrogate = load_result("filter").surrogate
        surrogate.plot("sensitivity").savefig("sensitivity.png", dpi=80)
        frequency, rng = surrogate.curves["gain"].at, np.random.default_rng(0)
        parts = surrogate.inputs.from_unit(rng.random((BOARD_COUNT // 100**options.small, 8)))
        boards = surrogate.mean(parts)
        passes = meets_specification(frequency, boards)
        print(f"\n{passes.mean():.1%} of {len(boards):,} boards meet the specification.")

        count = 20 if options.small else 400
        direct = Campaign.open("filter.toml").simulator.evaluate(parts[:count], "default")
        errors = boards[:count] - direct
        low, high = surrogate.predict(parts[:count]).interval(0.95)
        verdicts = meets_specification(frequency, direct)
        metrics = {
            "error": float(np.sqrt(np.mean(errors**2))),
            "spread": float(np.sqrt(direct.var(axis=0).mean())),
            "coverage": float(np.mean((low <= direct) & (direct <= high))),
        }
        print(
            f"\nFrom direct runs of the first {count} boards:\n"
            f"  the surrogate's RMS error is {metrics['error']:.2g} dB, "
            f"or {metrics['error'] / metrics['spread']:.2%} of the spread\n"
            f"  its largest error is {np.abs(errors).max():.2g} dB\n"
            f"  its 95% intervals hold {metrics['coverage']:.1%} of the values\n"
            f"  {verdicts.mean():.1%} meet the specification, and the surrogate gives "
            f"{np.sum(verdicts == passes[:count])} of {count} the same verdict"
        )
        plot_response(frequency, boards, errors).savefig("response.png", dpi=80)
    return metrics


if __name__ == "__main__":
    main()
