"""`python -m experiments STUDY [options]`."""

import argparse
from importlib import import_module

_STUDIES = {
    "gp-speed": "the GP's speed and memory, versus fastgps",
    "speed": "predictions versus scikit-learn, and whole campaigns versus an earlier release",
    "accuracy": "the default model's error, versus SMT, BoTorch, sparse chaos and fastgps",
    "real": "the default model on public simulators and irregular functions, versus scikit-learn",
    "guarantees": "the default model's guarantees on generated simulators, versus scikit-learn",
    "many-runs": "the default model on up to a million runs, versus GPBoost",
    "many-outputs": "curves and fields, versus surmise",
    "calibration": "how often intervals cover the truth",
    "allocation": "the adaptive policy's cost, versus doubling everything",
    "stopping": "how often a met tolerance is truly met",
    "failure-regions": "how often an integral is right where runs fail in a region",
    "suspects": "how often a corrupted run is flagged as an outlier, and a valid run",
    "inference": "the runs for a probability or a posterior, versus Sobol' points and PyVBMC",
    "inference.measured": "calibrations against real measurements, versus surmise",
    "inference.series": "calibrations against a river's daily flow and a cell's discharges",
    "inference.reliability": "published and correlated failure probabilities, versus OpenTURNS",
    "optimum": "the runs to find the best design, versus Optuna",
    "dispatch": "worker utilisation, throughput and reopening, versus libEnsemble",
    "paper": "the paper's study and figures",
    "regression": "record the results of seeded cases, or compare them with a recording",
    "environments": "create the virtual environments of WNTR and otbenchmark, and run nothing",
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments",
        epilog="studies:\n" + "\n".join(f"  {name:<24}{text}" for name, text in _STUDIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("study", choices=_STUDIES, metavar="STUDY")
    parser.add_argument("options", nargs=argparse.REMAINDER, help="see STUDY --help")
    arguments = parser.parse_args()
    import_module(f"experiments.{arguments.study.replace('-', '_')}").main(arguments.options)


if __name__ == "__main__":
    main()
