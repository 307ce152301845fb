"""The simulator of airfoil.toml: a NACA four-digit section in NeuralFoil, at Re = 1e6."""

from collections.abc import Sequence


def coefficients(x: Sequence[float], size: str) -> list[float]:
    import neuralfoil
    from aerosandbox.geometry.airfoil.airfoil_families import get_NACA_coordinates

    camber, position, thickness, angle = x
    outline = get_NACA_coordinates(max_camber=camber, camber_loc=position, thickness=thickness)
    aerodynamics = neuralfoil.get_aero_from_coordinates(outline, angle, 1e6, model_size=size)
    return [aerodynamics[name].item() for name in ("CL", "CD", "CM")]
