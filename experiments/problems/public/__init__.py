"""Outputs of public simulators, which clip, saturate, switch or change phase.

The simulators and their ranges were chosen before any model was fitted to them. Never drop or
alter a case because of a result.
"""

from experiments.problems.public import libraries, programs
from experiments.problems.public.study import StudyOutput

STUDIES = sorted([*libraries.STUDIES, *programs.STUDIES], key=lambda study: study.name.lower())
_OUTPUTS = {
    f"{study.name} {output}": (study, output) for study in STUDIES for output in study.outputs
}
NAMES = tuple(_OUTPUTS)
WITH_CHEAP_TASK = tuple(name for name, (study, _) in _OUTPUTS.items() if study.cost_ratio)
# Every third of the first nine in alphabetical order. Written out, so that a tenth moves none.
HELD_OUT_SIMULATORS = ("CoolProp", "ngspice", "WNTR")
HELD_OUT = tuple(name for name in NAMES if _OUTPUTS[name][0].simulator in HELD_OUT_SIMULATORS)


def build_simulator(name: str) -> StudyOutput:
    return StudyOutput(*_OUTPUTS[name])
