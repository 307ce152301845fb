"""The WNTR simulator of `python -m experiments real`."""

from pathlib import Path
from tempfile import TemporaryDirectory

import wntr

_HOUR = 3600


def simulate_network(
    demand: float, roughness: float, level: float, speed: float, fire: float
) -> list[float]:
    """Simulate a day of EPANET's Net1, with pressure-driven demand and a fire from 6 to 10 h.

    Return the minimum pressure in metres, the cubic metres delivered, and the final tank level.
    """
    network = wntr.network.WaterNetworkModel("Net1")
    hydraulics = network.options.hydraulic
    hydraulics.demand_model = "PDD"
    hydraulics.required_pressure = 20
    hydraulics.demand_multiplier = demand
    network.options.quality.parameter = "NONE"
    for _, pipe in network.pipes():
        pipe.roughness = roughness
    network.get_node("2").init_level = level
    pump = network.get_link("9").get_pump_curve()
    pump.points[:] = [(flow * speed, head * speed**2) for flow, head in pump.points]
    network.get_node("22").add_fire_fighting_demand(network, fire / demand, 6 * _HOUR, 10 * _HOUR)
    with TemporaryDirectory() as output_directory:
        nodes = wntr.sim.EpanetSimulator(network).run_sim(str(Path(output_directory, "day"))).node
    junctions = network.junction_name_list
    return [
        float(nodes["pressure"][junctions].to_numpy().min()),
        float(nodes["demand"][junctions].to_numpy()[:-1].sum() * _HOUR),
        float(nodes["pressure"]["2"].iloc[-1]),
    ]
