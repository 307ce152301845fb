"""The simulator of hymod.toml: spotpy's HYMOD, with the rainfall of its example catchment."""

from collections.abc import Sequence

from spotpy.examples.spot_setup_hymod_python import spot_setup

CATCHMENT = spot_setup()


def flow(x: Sequence[float]) -> list[float]:
    return list(CATCHMENT.simulation(x))
