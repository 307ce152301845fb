"""Studies with simulators that are Python packages. Each is imported only when a run is new."""

import os
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from experiments.environments import WNTR
from experiments.problems.public.study import PublicStudy, Range

_BAR = 1e5
_KELVIN = 273.15
_HOUR = 3600


def _simulate_aerofoil(
    camber: float, position: float, thickness: float, angle: float, reynolds: float, size: str
) -> list[float]:
    """Return CL, CD and CM of a NACA four-digit section."""
    import neuralfoil
    from aerosandbox.geometry.airfoil.airfoil_families import get_NACA_coordinates

    outline = get_NACA_coordinates(max_camber=camber, camber_loc=position, thickness=thickness)
    coefficients = neuralfoil.get_aero_from_coordinates(outline, angle, reynolds, model_size=size)
    return [coefficients[name].item() for name in ("CL", "CD", "CM")]


def _simulate_cruise(cheap: bool, **section: float) -> list[float]:
    return _simulate_aerofoil(**section, reynolds=1e6, size="xsmall" if cheap else "xxxlarge")


def _simulate_stall(**section: float) -> list[float]:
    return _simulate_aerofoil(**section, size="xxxlarge")[:2]


_CELL_INPUTS = {
    "current": "Current function [A]",
    "ambient": "Ambient temperature [K]",
    "cooling": "Total heat transfer coefficient [W.m-2.K-1]",
    "anode_diffusivity": "Negative particle diffusivity [m2.s-1]",
    "cathode_diffusivity": "Positive particle diffusivity [m2.s-1]",
}
_CELL_OUTPUTS = ["Discharge capacity [A.h]", "Volume-averaged cell temperature [C]"]


@cache
def _build_cell(cheap: bool) -> Any:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    options = {"thermal": "lumped", "heat of mixing": "false"}
    model = (pybamm.lithium_ion.SPM if cheap else pybamm.lithium_ion.DFN)(options)
    values = pybamm.ParameterValues("Chen2020")
    values.update({key: pybamm.InputParameter(name) for name, key in _CELL_INPUTS.items()})
    values["Initial temperature [K]"] = pybamm.InputParameter("ambient")
    solver = pybamm.IDAKLUSolver(output_variables=_CELL_OUTPUTS)
    return pybamm.Simulation(model, parameter_values=values, solver=solver)


def _simulate_discharge(cheap: bool, **inputs: float) -> list[float]:
    """Discharge a 5 Ah cell to its cut-off. The cheap model omits electrolyte depletion."""
    solution = _build_cell(cheap).solve([0, 7 * _HOUR / inputs["current"]], inputs=inputs)
    capacity, temperature = (solution[name].entries for name in _CELL_OUTPUTS)
    return [capacity[-1], temperature.max()]


@cache
def _load_catchment() -> Any:
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    return spot_setup()


def _simulate_runoff(**parameters: float) -> list[float]:
    """Return the Nash-Sutcliffe efficiency, the peak flow, and the flow that 95% of days exceed."""
    flow = np.array(_load_catchment().simulation(list(parameters.values())))
    measured = np.array(_load_catchment().evaluation())
    efficiency = 1 - np.mean((flow - measured) ** 2) / measured.var()
    return [efficiency, flow.max(), np.quantile(flow, 0.05)]


@cache
def _load_gas(mechanism: str) -> Any:
    import cantera

    return cantera.Solution(mechanism, transport_model=None)


def _simulate_ignition(
    temperature: float, pressure: float, richness: float, steam: float
) -> list[float]:
    """Return the milliseconds until hydrogen in moist air is 400 K hotter, at constant volume."""
    import cantera

    gas = _load_gas("h2o2.yaml")
    air = {"O2": 0.21 * (1 - steam), "N2": 0.79 * (1 - steam), "H2O": steam}
    gas.set_equivalence_ratio(richness, "H2", air)
    gas.TP = temperature, pressure * _BAR
    reactor = cantera.IdealGasReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    history = [(temperature, 0.0)]
    while history[-1][0] < temperature + 400:
        time = network.step()
        history.append((reactor.T, time))
    temperatures, times = np.transpose(history[-2:])
    return [1e3 * np.interp(temperature + 400, temperatures, times)]


def _simulate_combustor(
    inlet: float, pressure: float, richness: float, residence: float
) -> list[float]:
    """Return the temperature and the NO in ppm of a stirred methane flame, which may blow out."""
    import cantera

    gas = _load_gas("gri30.yaml")
    gas.set_equivalence_ratio(richness, "CH4", "O2:0.21, N2:0.79")
    gas.TP = inlet, pressure * _BAR
    supply = cantera.Reservoir(gas, clone=False)
    gas.equilibrate("HP")
    reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
    exhaust = cantera.Reservoir(gas, clone=False)
    for ends in ((supply, reactor), (reactor, exhaust)):
        cantera.MassFlowController(*ends, mdot=reactor.mass / residence)
    network = cantera.ReactorNet([reactor])
    network.rtol = 1e-6
    network.atol = 1e-12
    network.advance(50 * residence)
    # `phase["NO"]` raises ValueError in Cantera 3.2 on Python 3.14, from `ndarray.resize`.
    return [reactor.T, 1e6 * reactor.phase.X[gas.species_index("NO")]]


@cache
def _load_weather() -> dict[str, np.ndarray]:
    """Return the hourly daytime weather of a typical year in Greensboro, North Carolina."""
    import pvlib

    path = files("pvlib") / "data" / "723170TYA.CSV"
    weather, site = pvlib.iotools.read_tmy3(path, coerce_year=1990)
    midpoints = weather.index - np.timedelta64(30, "m")
    sun = pvlib.solarposition.get_solarposition(midpoints, site["latitude"], site["longitude"])
    is_daytime = sun["apparent_zenith"].to_numpy() < 88
    columns = {**weather.to_dict("series"), **sun.to_dict("series")}
    return {name: column.to_numpy()[is_daytime] for name, column in columns.items()}


def _simulate_solar_farm(
    tilt: float, azimuth: float, ground_cover: float, albedo: float, oversizing: float
) -> list[float]:
    """Return a year's kWh per kW of panels, and the percentage that the inverter clips."""
    import pvlib

    sky = _load_weather()
    irradiance = pvlib.bifacial.infinite_sheds.get_irradiance_poa(
        *(tilt, azimuth, sky["apparent_zenith"], sky["azimuth"], ground_cover),
        *(1.5, 2 / ground_cover, sky["ghi"], sky["dhi"], sky["dni"], albedo),
    )["poa_global"]
    temperature = pvlib.temperature.faiman(irradiance, sky["temp_air"], sky["wind_speed"])
    dc_power = pvlib.pvsystem.pvwatts_dc(irradiance, temperature, 1, -0.004)
    limit = 1 / oversizing
    clipped = np.maximum(dc_power - limit, 0).sum() / dc_power.sum()
    return [pvlib.inverter.pvwatts(dc_power, limit).sum(), 100 * clipped]


def _simulate_turbine(
    pressure: float, temperature: float, exhaust: float, efficiency: float
) -> list[float]:
    """Return the work in kJ/kg, and the temperature and moisture of the exhaust steam."""
    from CoolProp.CoolProp import PropsSI

    inlet = ("P", pressure * _BAR, "T", temperature + _KELVIN, "Water")
    enthalpy = PropsSI("H", *inlet)
    ideal = PropsSI("H", "P", exhaust * _BAR, "S", PropsSI("S", *inlet), "Water")
    work = efficiency * (enthalpy - ideal)
    outlet = ("P", exhaust * _BAR, "H", enthalpy - work, "Water")
    quality = PropsSI("Q", *outlet)  # -1 where the steam is dry
    return [work / 1e3, PropsSI("T", *outlet) - _KELVIN, 1 - quality if quality >= 0 else 0]


def _simulate_water_network(**inputs: float) -> list[float]:
    return WNTR.call_function("simulate_network", **inputs)


_SECTION = {"camber": Range(0, 0.06), "position": Range(0.25, 0.6), "thickness": Range(0.1, 0.18)}
STUDIES = (
    PublicStudy(
        "NeuralFoil cruise",
        _simulate_cruise,
        _SECTION | {"angle": Range(0, 8)},
        ("CL", "CD", "CM"),
        10,
    ),
    PublicStudy(
        "NeuralFoil stall",
        _simulate_stall,
        _SECTION | {"angle": Range(0, 18), "reynolds": Range(2e5, 5e6, log=True)},
        ("CL", "CD"),
    ),
    PublicStudy(
        "PyBaMM",
        _simulate_discharge,
        {
            "current": Range(2.5, 15),
            "ambient": Range(_KELVIN, _KELVIN + 40),
            "cooling": Range(5, 50, log=True),
            "anode_diffusivity": Range(1e-14, 1e-13, log=True),
            "cathode_diffusivity": Range(2e-15, 2e-14, log=True),
        },
        ("capacity", "temperature"),
        10,
    ),
    PublicStudy(
        "HYMOD",
        _simulate_runoff,
        {
            "capacity": Range(1, 500),
            "variability": Range(0.1, 2),
            "quick_share": Range(0.1, 0.99),
            "slow_rate": Range(0.001, 0.1),
            "quick_rate": Range(0.1, 0.99),
        },
        ("efficiency", "peak", "low"),
    ),
    PublicStudy(
        "Cantera ignition",
        _simulate_ignition,
        {
            "temperature": Range(950, 1300),
            "pressure": Range(1, 20, log=True),
            "richness": Range(0.4, 2),
            "steam": Range(0, 0.15),
        },
        ("delay",),
    ),
    PublicStudy(
        "Cantera combustor",
        _simulate_combustor,
        {
            "inlet": Range(300, 750),
            "pressure": Range(1, 15, log=True),
            "richness": Range(0.45, 1.2),
            "residence": Range(5e-4, 1e-2, log=True),
        },
        ("temperature", "NO"),
    ),
    PublicStudy(
        "pvlib",
        _simulate_solar_farm,
        {
            "tilt": Range(5, 45),
            "azimuth": Range(120, 240),
            "ground_cover": Range(0.3, 0.8),
            "albedo": Range(0.1, 0.5),
            "oversizing": Range(1, 1.6),
        },
        ("energy", "clipped"),
    ),
    PublicStudy(
        "CoolProp",
        _simulate_turbine,
        {
            "pressure": Range(20, 120),
            "temperature": Range(380, 560),
            "exhaust": Range(0.1, 10, log=True),
            "efficiency": Range(0.65, 0.9),
        },
        ("work", "temperature", "moisture"),
    ),
    PublicStudy(
        "WNTR",
        _simulate_water_network,
        {
            "demand": Range(0.7, 1.8),
            "roughness": Range(70, 140),
            "level": Range(32, 44),
            "speed": Range(0.9, 1.1),
            "fire": Range(0, 0.15),
        },
        ("pressure", "delivered", "level"),
    ),
)
