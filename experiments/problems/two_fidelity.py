"""Published pairs of a coarse and a fine function, with uniform inputs.

| pair | source |
| --- | --- |
| Forrester | Forrester, Sobester and Keane, Proc. R. Soc. A 463 (2007) |
| Currin, Park91A, Park91B, XiongBorehole | Xiong, Qian and Wu, Technometrics 55 (2013) |
| Bohachevsky, Booth, Branin, Camelback, Himmelblau | Dong, Song, Wang and Huang, SMO 51 (2015) |
| Hartmann3 | Toal, SMO 51 (2015), with his parameter at 0.5 |
| Hartmann6 | Park, Haftka and Kim, SMO 55 (2017) |
| NonLinear | Perdikaris, Raissi, Damianou, Lawrence and Karniadakis, Proc. R. Soc. A 473 (2017) |

SMO is Structural and Multidisciplinary Optimization.
"""

import numpy as np

from experiments.problems.formula import Formula, FormulaSimulator

TUNING = (
    *("Forrester", "Park91B", "XiongBorehole", "Bohachevsky", "Booth", "Branin", "Camelback"),
    "Hartmann6",
)
HELD_OUT = ("Currin", "Park91A", "Himmelblau", "Hartmann3")
NON_LINEAR = "NonLinear"


def evaluate_forrester(x: np.ndarray) -> np.ndarray:
    return (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4)


def _evaluate_currin(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return -np.expm1(-0.5 / np.maximum(b, 1e-8)) * ratio


def _evaluate_coarse_currin(x: np.ndarray) -> np.ndarray:
    corners = 0.05 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    return np.mean([_evaluate_currin(x + corner) for corner in corners], axis=0)


def _evaluate_park_a(x: np.ndarray) -> np.ndarray:
    a, b, c, d = x.T
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def _evaluate_coarse_park_a(x: np.ndarray) -> np.ndarray:
    a, b, c, _ = x.T
    return (1 + np.sin(a) / 10) * _evaluate_park_a(x) - 2 * a + b**2 + c**2 + 0.5


def _evaluate_park_b(x: np.ndarray) -> np.ndarray:
    a, b, c, d = x.T
    return 2 / 3 * np.exp(a + b) - d * np.sin(c) + c


def _evaluate_borehole(x: np.ndarray, factor: float = 2 * np.pi, offset: float = 1) -> np.ndarray:
    (
        well_radius,
        influence_radius,
        upper_flow,
        upper_head,
        lower_flow,
        lower_head,
        length,
        conductivity,
    ) = x.T
    logarithm = np.log(influence_radius / well_radius)
    pipe = 2 * length * upper_flow / (logarithm * well_radius**2 * conductivity)
    resistance = logarithm * (offset + pipe + upper_flow / lower_flow)
    return factor * upper_flow * (upper_head - lower_head) / resistance


_BOREHOLE_RANGES = [
    *((0.05, 0.15), (100, 50000), (63070, 115600), (990, 1110)),
    *((63.1, 116), (700, 820), (1120, 1680), (9855, 12045)),
]


def _evaluate_bohachevsky(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return a**2 + 2 * b**2 - 0.3 * np.cos(3 * np.pi * a) - 0.4 * np.cos(4 * np.pi * b) + 0.7


def _evaluate_booth(x: np.ndarray) -> np.ndarray:
    return (x @ [1, 2] - 7) ** 2 + (x @ [2, 1] - 5) ** 2


def _evaluate_branin(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    valley = b - 5.1 * (a / (2 * np.pi)) ** 2 + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10 - 22.5 * b


def _evaluate_camelback(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def _evaluate_himmelblau(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return (a**2 + b - 11) ** 2 + (b**2 + a - 7) ** 2


# Hartmann's functions are sums of four Gaussian wells.
_DEPTHS = np.array([1, 1.2, 3, 3.2])
_RATES_3 = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
_CENTRES_3 = 1e-4 * np.array(
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
)
_RATES_6 = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_CENTRES_6 = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def _compute_exponents(x: np.ndarray, rates: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return -np.sum(rates * (x[:, None] - centres) ** 2, axis=2)


def _evaluate_hartmann_3(x: np.ndarray, stretch: float = 1) -> np.ndarray:
    return -np.exp(_compute_exponents(x, _RATES_3, stretch * _CENTRES_3)) @ _DEPTHS


def _evaluate_hartmann_6(x: np.ndarray) -> np.ndarray:
    return -(2.58 + np.exp(_compute_exponents(x, _RATES_6, _CENTRES_6)) @ _DEPTHS) / 1.94


def _evaluate_coarse_hartmann_6(x: np.ndarray) -> np.ndarray:
    wells = np.exp(-4) * (1 + (_compute_exponents(x, _RATES_6, _CENTRES_6) + 4) / 9) ** 9
    return -(2.58 + wells @ [0.5, 0.5, 2, 4]) / 1.94


def _evaluate_sine(x: np.ndarray) -> np.ndarray:
    return np.sin(8 * np.pi * x[:, 0])


# name: the coarse function, the fine one, and the inputs' ranges
FUNCTIONS: dict[str, tuple[Formula, Formula, list]] = {
    "Forrester": (
        lambda x: evaluate_forrester(x) / 2 + 10 * (x[:, 0] - 1),
        evaluate_forrester,
        [(0, 1)],
    ),
    "Currin": (_evaluate_coarse_currin, _evaluate_currin, [(0, 1)] * 2),
    "Park91A": (_evaluate_coarse_park_a, _evaluate_park_a, [(0, 1)] * 4),
    "Park91B": (lambda x: 1.2 * _evaluate_park_b(x) - 1, _evaluate_park_b, [(0, 1)] * 4),
    "XiongBorehole": (
        lambda x: _evaluate_borehole(x, 5, 1.5),
        _evaluate_borehole,
        _BOREHOLE_RANGES,
    ),
    "Bohachevsky": (
        lambda x: _evaluate_bohachevsky(x * [0.7, 1]) + x.prod(axis=1) - 12,
        _evaluate_bohachevsky,
        [(-5, 5)] * 2,
    ),
    "Booth": (
        lambda x: _evaluate_booth(x * [0.4, 1]) + 1.7 * x.prod(axis=1) + x @ [-1, 2],
        _evaluate_booth,
        [(-10, 10)] * 2,
    ),
    "Branin": (
        lambda x: _evaluate_branin(0.7 * x) + 20 * (0.9 + x[:, 0]) ** 2 - 50,
        _evaluate_branin,
        [(-5, 10), (0, 15)],
    ),
    "Camelback": (
        lambda x: _evaluate_camelback(0.7 * x) + x.prod(axis=1) - 15,
        _evaluate_camelback,
        [(-2, 2)] * 2,
    ),
    "Himmelblau": (
        lambda x: _evaluate_himmelblau(x * [0.5, 0.8]) + x[:, 1] ** 3 - (x[:, 0] + 1) ** 2,
        _evaluate_himmelblau,
        [(-4, 4)] * 2,
    ),
    "Hartmann3": (
        lambda x: _evaluate_hartmann_3(x, 0.75 * 1.5),
        _evaluate_hartmann_3,
        [(0, 1)] * 3,
    ),
    "Hartmann6": (_evaluate_coarse_hartmann_6, _evaluate_hartmann_6, [(0.1, 1)] * 6),
    NON_LINEAR: (
        _evaluate_sine,
        lambda x: (x[:, 0] - np.sqrt(2)) * _evaluate_sine(x) ** 2,
        [(0, 1)],
    ),
}


def build_simulator(name: str) -> FormulaSimulator:
    coarse, fine, ranges = FUNCTIONS[name]
    return FormulaSimulator([coarse, fine], ranges)
