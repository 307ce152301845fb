"""Calibrations of IP-Glasma against real J/psi measurements, versus surmise's.

The jpsi directory holds runs.csv and measurements.csv, and --qgp the published tables.
surmise emulates the outputs' logarithms. Both posteriors are drawn with Redouble's sampler, since
surmise's tempered one takes hours on an emulator that gives no gradients.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import redouble
from experiments.formatting import format_table
from experiments.inference.problems import build_likelihood, sample_posterior
from experiments.peers.surmise_peer import fit_pcgp
from redouble import Surrogate
from redouble.orchestrator.data.importing.recorded_runs import load_recorded_runs


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments inference.measured", description=__doc__
    )
    parser.add_argument("jpsi", type=Path)
    parser.add_argument("--qgp", type=Path, help="calibrate these tables, and not the raw runs")
    parser.add_argument("--task", default="m0.5", help="of the qgp tables")
    parser.add_argument("--only", choices=("ours", "surmise"))
    arguments = parser.parse_args(argv)
    measurements = pd.read_csv(arguments.jpsi / "measurements.csv")
    if arguments.qgp:
        simulator = redouble.load("qgp", data=arguments.qgp)
        runs, inputs = load_recorded_runs(simulator, arguments.task), simulator.inputs
        measurements = measurements[measurements["output"].str.startswith("proton_")]
        measurements = measurements.assign(output=simulator.outputs)
    else:
        runs = pd.read_csv(arguments.jpsi / "runs.csv")
        inputs = redouble.Inputs({name: (x.min(), x.max()) for name, x in runs.iloc[:, :8].items()})
    names, outputs = list(inputs.names), measurements["output"].tolist()

    def sample_redouble() -> np.ndarray:
        posterior = Surrogate.fit(runs, inputs, outputs).calibrate(measurements)
        print(posterior, end="\n\n")
        return posterior.samples.to_numpy()

    def sample_surmise() -> np.ndarray:
        emulator = fit_pcgp(inputs.to_unit(runs[names]), np.log(runs[outputs].to_numpy()))
        values, sd = measurements["value"], measurements["sd"]
        log_measurements = {"output": outputs, "value": np.log(values), "sd": sd / values}
        return sample_posterior(
            build_likelihood(emulator, log_measurements, inputs), particle_count=512
        )

    columns = {}
    for label, sample in (("ours", sample_redouble), ("surmise", sample_surmise)):
        if arguments.only in (None, label):
            start = time.process_time()
            quantiles = np.percentile(sample(), [5, 50, 95], axis=0).T
            title = f"{label}, in {time.process_time() - start:.0f} CPU seconds"
            columns[title] = [", ".join(f"{x:.3g}" for x in row) for row in quantiles]
    print(format_table(["5%, 50%, 95%", *columns], zip(names, *columns.values(), strict=True)))
