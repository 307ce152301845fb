import pandas as pd
import pytest

from redouble.orchestrator.display.curves import draw_output_errors
from redouble.orchestrator.display.style import draw_figure


@pytest.mark.parametrize("scale", [0.1, 1e-9, 1e-15])
def test_output_error_ticks_show_their_values(scale):
    table = pd.DataFrame({"spread_error": [scale, 3 * scale]}, index=["lift", "drag"])
    (axes,) = draw_figure(lambda axes: draw_output_errors(axes, table)).axes
    percents = [float(label.get_text().removesuffix("%")) for label in axes.get_yticklabels()]
    assert percents == pytest.approx(100 * axes.get_yticks(), rel=1e-6, abs=0)
