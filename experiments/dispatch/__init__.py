"""Worker utilisation, throughput and the time to reopen a campaign, versus libEnsemble."""


def main(argv: list[str]) -> None:
    # Lazy, because actors import this package for its workloads.
    from experiments.dispatch.command import run_benchmarks

    run_benchmarks(argv)
