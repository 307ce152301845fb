"""Headless Chromium that can reach loopback only."""

import json
import os
import shutil
from contextlib import contextmanager

import pytest
from selenium import webdriver

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
DRIVER = shutil.which("chromedriver")
needs_chromium = pytest.mark.skipif(
    not (CHROMIUM and DRIVER), reason="chromium and chromedriver are not on PATH"
)
_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1500,1000",
)


@contextmanager
def start_chromium(profile_directory):
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    root_flags = ["--no-sandbox"] if os.geteuid() == 0 else []
    for flag in (*_FLAGS, *root_flags, f"--user-data-dir={profile_directory}"):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"performance": "ALL"})
    # Given a driver's path, Selenium does not look for one to download.
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as browser:
        yield browser


def get_requested_urls(browser):
    """Return every http(s) URL that the pages have requested since the last call."""
    events = (json.loads(entry["message"])["message"] for entry in browser.get_log("performance"))
    requests = (
        event["params"] for event in events if event["method"] == "Network.requestWillBeSent"
    )
    return {
        url for parameters in requests if (url := parameters["request"]["url"]).startswith("http")
    }
