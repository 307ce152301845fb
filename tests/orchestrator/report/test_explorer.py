"""Compares the report's sliders, in Chromium, with the surrogate's predictions."""

import numpy as np
import pytest
from selenium.webdriver import Keys

from redouble import Campaign, Curve, FunctionSimulator
from redouble.orchestrator.report import explorer
from support.browser import get_requested_urls, needs_chromium
from support.commands import run_cli
from support.sliders import assert_explorer_matches, open_explorer
from support.surrogates import get_surrogate

MARKUP = '</script><b>"&amp;'


@needs_chromium
def test_large_model_loads_only_after_a_click(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(explorer, "_MAX_AUTOSTART_MIB", 0)
    surrogate, page = get_surrogate("discrete"), tmp_path / "page.html"
    page.write_text('<meta charset="utf-8">' + explorer.render_explorer(surrogate), "utf-8")
    section = open_explorer(browser, page)
    assert not section.find_elements("css selector", "svg *")
    section.find_element("tag name", "button").click()
    assert_explorer_matches(browser, section, surrogate)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    times = np.linspace(0, 1, 12)
    simulator = FunctionSimulator(
        lambda x: {MARKUP: x[0] ** 2 + (x[1] == MARKUP), "swing": np.sin(x[0] * times)},
        inputs={"length": (1, 3), f"{MARKUP}metal": ["steel", MARKUP]},
        outputs=[MARKUP, Curve("swing", times, along="time")],
        units={"length": "m", MARKUP: "kg", "swing": "mm", "time": "s"},
    )
    options = {"workers": 0, "tracking": False, "progress": False, "max_rounds": 1}
    return Campaign(simulator, directory=tmp_path_factory.mktemp("campaign"), **options).run()


@pytest.mark.usefixtures("unrendered_plots")
@needs_chromium
@pytest.mark.filterwarnings("ignore:.*outside its range")
def test_explorer_works_offline_and_escapes_names(result, browser, tmp_path):
    assert run_cli("report", result.directory, "-o", tmp_path / "report").code == 0
    section = open_explorer(
        browser, (tmp_path / "report" / "report.html").rename(tmp_path / "alone.html")
    )
    assert assert_explorer_matches(browser, section, result.surrogate) == [2, 1]
    scalar, curve = section.find_elements("tag name", "figure")
    assert scalar.text.startswith(MARKUP)
    assert float(scalar.find_element("tag name", "strong").text.split()[0]) == pytest.approx(
        5, 0.01
    )
    assert len(curve.find_element("tag name", "polyline").get_attribute("points").split()) == 12
    assert all(text in section.text for text in ("length [m]", " kg", "swing [mm]", "time [s]"))
    assert "outside its range" not in section.text
    field = section.find_element("css selector", "[type=number]")
    field.send_keys(Keys.CONTROL, "a", Keys.NULL, "3.5", Keys.ENTER)
    assert assert_explorer_matches(browser, section, result.surrogate) == [3.5, 1]
    assert "No prediction: this point has 'length' outside its range" in section.text
    assert "no prediction" in section.find_element("class name", "predictions").text
    assert not section.find_elements("tag name", "b")
    assert not get_requested_urls(browser)


@pytest.mark.usefixtures("unrendered_plots")
def test_report_explains_why_a_model_is_too_large_for_the_browser(result, tmp_path, monkeypatch):
    monkeypatch.setattr(explorer, "_MAX_MEMORY_MIB", 0)
    assert run_cli("report", result.directory, "-o", tmp_path).code == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "a browser cannot run this model, as it would need 1 MiB of memory" in page
    assert "<script" not in page
