"""Drives ngspice and CalculiX, and compares what is read with closed forms."""

import shutil

import numpy as np
import pytest

from redouble import EvaluationError, ExecutableSimulator

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="install ngspice")
needs_calculix = pytest.mark.skipif(
    not (shutil.which("ccx") and shutil.which("cgx")), reason="install calculix-ccx and -cgx"
)

LOW_PASS = """RC low pass
V1 in 0 dc 0 ac 1 pulse(0 1 0 1n 1n 1 2)
R1 in out {{R:.6e}}
C1 out 0 100n
"""
UNIT_SPRING = """*NODE,NSET=Nall
1,0,0,0
2,1,0,0
*ELEMENT,TYPE=SPRINGA,ELSET=spring
1,1,2
*SPRING,ELSET=spring

1.
*BOUNDARY
1,1,3
2,2,3
*STEP
*STATIC
*CLOAD
2,1,LOAD_HERE
*NODE PRINT,NSET=Nall
U
*END STEP
"""
MESH = """pnt origin 0 0 0
seto bar
swep all new tra {{length:.4f}} 0 0 {{cells:d}}
setc bar
swep all new tra 0 40 0 2
swep all new tra 0 0 30 2
elty all he20
mesh all
send all abq
seta every n all
enq every root rec 0 _ _ 0.01
enq every end rec {{length:.4f}} 0 0 0.01
send root abq nam
send end abq nam
quit
"""
ANALYSIS = """*INCLUDE,INPUT=all.msh
*INCLUDE,INPUT=root.nam
*INCLUDE,INPUT=end.nam
*MATERIAL,NAME=metal
*ELASTIC
200000.,0.3
*DENSITY
DENSITY_HERE
*SOLID SECTION,ELSET=Eall,MATERIAL=metal
*BOUNDARY
Nroot,1,3
*STEP
*STATIC
*DLOAD
Eall,GRAV,9810.,0,0,-1
*NODE PRINT,NSET=Nend
U
*NODE PRINT,NSET=Nroot
RF
*END STEP
"""


def create_circuit(directory, analysis, outputs, **options):
    (directory / "rc.cir").write_text(f"{LOW_PASS}{analysis}\n.end\n")
    return ExecutableSimulator(
        ["ngspice", "-b", "rc.cir"],
        inputs={"R": (1e3, 2e4)},
        outputs=outputs,
        templates=["rc.cir"],
        base=directory,
        scratch="runs",
        **options,
    )


def compute_gain_db(frequency):
    return -10 * np.log10(1 + (2 * np.pi * frequency * 1e-3) ** 2)


@needs_ngspice
def test_ngspice_paged_tables_are_read_completely(tmp_path):
    column = {"column": "vdb(out)"}
    sweep = {"along": "frequency", "log": True}
    outputs = {
        "last": column,
        "at_1k": {**column, **sweep, "at": 1000},
        "gain": {**column, **sweep, "at": {"low": 10, "high": 1e5, "count": 41}},
    }
    analysis = ".ac dec 20 10 100k\n.print ac vdb(out) vp(out) vm(out) vr(out)"
    simulator = create_circuit(tmp_path, analysis, outputs)
    frequencies = np.array([1e5, 1e3, *simulator.curves["gain"].at])
    np.testing.assert_allclose(
        simulator.evaluate([1e4], "default")[0], compute_gain_db(frequencies), 1e-4
    )


@needs_ngspice
def test_ngspice_time_steps_are_interpolated(tmp_path):
    step = {"column": "v(out)", "along": "time", "at": {"low": 0, "high": 2e-3, "count": 21}}
    simulator = create_circuit(tmp_path, ".tran 10u 2m\n.print tran v(out)", {"step": step})
    resistance = np.array([[2e3], [1e4]])
    exact = 1 - np.exp(-simulator.curves["step"].at / (resistance * 1e-7))
    np.testing.assert_allclose(simulator.evaluate(resistance, "default"), exact, atol=1e-3)


@needs_ngspice
def test_ngspice_control_block_error_suggests_exit_codes(tmp_path):
    analysis = ".control\nac dec 20 10 100k\nmeas ac corner when vdb(out)=-3.0103\n.endc"
    outputs = {"corner": {"regex": r"corner\s*=\s*(\S+)"}}
    with pytest.raises(EvaluationError, match="exit_codes"):
        create_circuit(tmp_path, analysis, outputs).evaluate([1e4], "default")
    corner = create_circuit(tmp_path, analysis, outputs, exit_codes=[0, 1]).evaluate(
        [1e4], "default"
    )
    assert corner[0, 0] == pytest.approx(1e3 / (2 * np.pi), rel=2e-3)


@needs_calculix
def test_a_cantilever_is_meshed_and_solved_by_calculix(tmp_path):
    def create_cantilever(density):
        (tmp_path / "bar.fbd").write_text(MESH)
        (tmp_path / "bar.inp").write_text(ANALYSIS.replace("DENSITY_HERE", density))
        return ExecutableSimulator(
            [["cgx", "-bg", "bar.fbd"], ["ccx", "bar"]],
            inputs={"length": (800, 1200), "rho": (7.7e-9, 8e-9)},
            tasks={"fine": {"cells": 24}},
            outputs={"tip": {"file": "bar.dat", "after": "displacements", "column": 4}},
            templates=["bar.fbd", "bar.inp"],
            base=tmp_path,
        )

    length, rho = 3000 / np.pi, 2.35e-8 / 3
    assert len(repr(rho)) > 20  # CalculiX would not read that exponent
    tip = create_cantilever("{{rho}}").evaluate([length, rho], "fine")[0, 0]
    # Beam theory leaves out the stiffening at the clamped end.
    assert tip == pytest.approx(-1.5 * rho * 9810 * length**4 / (200000 * 30**2), rel=0.03)


@needs_calculix
@pytest.mark.parametrize(
    ("field", "load", "expected"),
    [
        ("-{{load}}", 7e-12 / 3, -7e-12 / 3),
        ("{{load}}e-12", 7 / 3, 7e-12 / 3),
        ("{{load:30.10e}}", 7e-12 / 3, 7e-12 / 3),
        ("{{load:.20f}}", 7 / 3, 7 / 3),
    ],
)
def test_calculix_reads_the_value_of_each_accepted_field(tmp_path, field, load, expected):
    (tmp_path / "spring.inp").write_text(UNIT_SPRING.replace("LOAD_HERE", field))
    simulator = ExecutableSimulator(
        ["ccx", "spring"],
        inputs={"load": (load / 2, 2 * load)},
        outputs={"u": {"file": "spring.dat", "after": "displacements", "column": 2}},
        templates=["spring.inp"],
        base=tmp_path,
    )
    assert simulator.evaluate([load], "default").item() / expected == pytest.approx(1, rel=1e-6)
