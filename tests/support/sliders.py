"""Reads the report's sliders in a browser."""

import numpy as np
from selenium.webdriver.support.ui import WebDriverWait

from redouble.orchestrator.models.export.portable import list_output_names
from support.surrogates import assert_agrees


def open_explorer(browser, path):
    browser.get(path.as_uri())
    return browser.find_element("id", "explorer")


def assert_explorer_matches(browser, section, surrogate, task=None):
    """Assert that the figures show the prediction at the entered point, and return that point."""
    WebDriverWait(browser, 60, 0.02).until(lambda _: section.get_attribute("aria-busy") == "false")
    fields = section.find_elements("css selector", "select, [type=number]")[
        -len(surrogate.inputs) :
    ]
    point = [float(field.get_attribute("value")) for field in fields]
    script = "return [...arguments[0].querySelectorAll('figure')].map(node => node.prediction)"
    figures = browser.execute_script(script, section)
    assert figures
    for name, values in zip(list_output_names(surrogate.models), figures, strict=False):
        expected = surrogate.predict([point], task, output=name)
        assert_agrees(np.array(values, float).reshape(3, *expected.mean.shape), expected)
    assert "NaN" not in section.find_element("class name", "predictions").get_attribute("innerHTML")
    return point
