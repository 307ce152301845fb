"""Studies with simulators that are programs: CalculiX and ngspice."""

import subprocess
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.problems.public.study import PublicStudy, Range


def run_program(command: list[str], input_name: str, input_text: str, output_name: str) -> str:
    """Run `command` on the file `input_name`, and return the text of the file `output_name`."""
    with TemporaryDirectory() as directory:
        Path(directory, input_name).write_text(input_text)
        process = subprocess.run(
            command, cwd=directory, capture_output=True, text=True, check=False
        )
        if process.returncode or not Path(directory, output_name).exists():
            raise RuntimeError(f"{command[0]} failed:\n{process.stdout[-1000:]}{process.stderr}")
        return Path(directory, output_name).read_text()


_LENGTH_ELEMENTS, _HEIGHT_ELEMENTS = 8, 4  # bricks
_WIDTH = 20  # mm


def _build_beam_mesh(length: float, height: float) -> str:
    """Return a mesh that is one brick wide, and finer towards the root."""

    def get_node(i: int, j: int, k: int) -> int:
        return 1 + k + 2 * (j + (_HEIGHT_ELEMENTS + 1) * i)

    lines = ["*NODE"]
    for i, j, k in product(range(_LENGTH_ELEMENTS + 1), range(_HEIGHT_ELEMENTS + 1), range(2)):
        position = length * (i / _LENGTH_ELEMENTS) ** 1.5, height * j / _HEIGHT_ELEMENTS, _WIDTH * k
        lines.append(
            f"{get_node(i, j, k)}, " + ", ".join(f"{coordinate:.9f}" for coordinate in position)
        )
    lines.append("*ELEMENT, TYPE=C3D8I, ELSET=BEAM")
    for element, (i, j) in enumerate(product(range(_LENGTH_ELEMENTS), range(_HEIGHT_ELEMENTS)), 1):
        face = (i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)
        corners = [get_node(*corner, k) for k in range(2) for corner in face]
        lines.append(", ".join(map(str, [element, *corners])))
    for name, i in (("ROOT", 0), ("TIP", _LENGTH_ELEMENTS)):
        lines += [
            f"*NSET, NSET={name}, GENERATE",
            f"{get_node(i, 0, 0)}, {get_node(i, _HEIGHT_ELEMENTS, 1)}",
        ]
    return "\n".join(lines)


def _simulate_cantilever(
    length: float, height: float, load: float, strength: float, hardening: float, cheap: bool
) -> list[float]:
    """Return the tip deflection and the peak von Mises stress. The cheap task is elastic."""
    plastic = f"*PLASTIC\n{strength:.6f}, 0\n{strength + hardening:.6f}, 1\n"
    deck = f"""{_build_beam_mesh(length, height)}
*MATERIAL, NAME=STEEL
*ELASTIC
210000, 0.3
{"" if cheap else plastic}*SOLID SECTION, ELSET=BEAM, MATERIAL=STEEL
*BOUNDARY
ROOT, 1, 3
*STEP
*STATIC
*CLOAD
TIP, 2, {load / (2 * _HEIGHT_ELEMENTS + 2):.6f}
*NODE PRINT, NSET=TIP
U
*EL PRINT, ELSET=BEAM
S
*END STEP
"""
    output = run_program(["ccx", "beam"], "beam.inp", deck, "beam.dat")
    tables = output.split("displacements")[-1].split("stresses")
    tip, stress = (np.loadtxt(table.splitlines()[1:]) for table in tables)
    normal, shear = stress[:, 2:5], stress[:, 5:]
    mises = np.sqrt(4.5 * normal.var(axis=1) + 3 * np.sum(shear**2, axis=1))
    return [tip[:, 2].mean(), mises.max()]


_PERIODS = 10  # of 1 ms; the last is measured


def _simulate_amplifier(cheap: bool, **parts: float) -> list[float]:
    """Return the swing and the distortion of a common-emitter stage, which clips at either end."""
    steps = 20 if cheap else 200  # in a period
    netlist = f"""Common-emitter stage
.param {" ".join(f"{name}={value:.9e}" for name, value in parts.items())}
Vcc rail 0 {{supply}}
Vin source 0 sin(0 {{amplitude}} 1k)
Rs source in 600
Cin in base 100n
R1 rail base 47k
R2 base 0 {{bias}}
Rc rail out {{collector}}
Re tail 0 {{emitter}}
Q1 out base tail small
.model small npn(is=1e-14 bf={{beta}} vaf=100 ikf=0.1 cje=5p cjc=4p)
.control
tran {1e-3 / steps} {_PERIODS}m
linearize v(out)
wrdata out.txt v(out)
quit
.endc
.end
"""
    output = run_program(["ngspice", "-n", "-b", "stage.cir"], "stage.cir", netlist, "out.txt")
    wave = np.loadtxt(output.splitlines()[-steps:])[:, 1]
    harmonics = np.abs(np.fft.rfft(wave))
    return [np.ptp(wave), 100 * np.linalg.norm(harmonics[2:10]) / harmonics[1]]


STUDIES = (
    PublicStudy(
        "CalculiX",
        _simulate_cantilever,
        {
            "length": Range(200, 300),
            "height": Range(18, 24),
            "load": Range(1200, 2800),
            "strength": Range(235, 420),
            "hardening": Range(2000, 10_000),
        },
        ("deflection", "stress"),
        5,
    ),
    PublicStudy(
        "ngspice",
        _simulate_amplifier,
        {
            "amplitude": Range(0.05, 0.8),
            "supply": Range(9, 15),
            "bias": Range(6800, 12_000),
            "collector": Range(2200, 4700),
            "emitter": Range(330, 820),
            "beta": Range(80, 300),
        },
        ("swing", "distortion"),
        10,
    ),
)
