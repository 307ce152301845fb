"""`redouble ui`, and what a reviewer sees in it."""

import socket
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest
from selenium.common import WebDriverException
from selenium.webdriver.support.wait import WebDriverWait

from redouble.orchestrator.tracking.location import Location, write_link
from redouble.orchestrator.tracking.mirror import Mirror, sync_campaign
from support.browser import get_requested_urls, needs_chromium, start_chromium
from support.campaigns import create_beam_simulator, create_local_campaign
from support.commands import run_cli
from support.tracking import get_run, run_ui, wait_until

MARKUP_TASK = "<i>fine</i> [x](y)"


@pytest.fixture(scope="module")
def ui_server(tmp_path_factory):
    """A converged campaign, and one whose machine died while its run was RUNNING."""
    directory = tmp_path_factory.mktemp("ui") / "campaigns"
    location = Location.from_database(directory / "mlflow.db")
    simulator = create_beam_simulator(tasks=["coarse", MARKUP_TASK])
    results = [
        create_local_campaign(simulator, directory / name, model="paper", **options).run()
        for name, options in (("good", {"tolerance": 0.2}), ("dead", {"max_rounds": 1}))
    ]
    journal = directory / "dead" / "journal.log"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:-1]))
    sync_campaign(results[0].directory, location)
    Mirror(results[1].directory, location, directory).log_progress()  # it needs no report
    client, dead = get_run(directory / "dead")
    client.update_run(dead.info.run_id, "RUNNING")
    with run_ui("--tracking-uri", location.uri, cwd=directory.parent) as (process, address):
        yield process, address, results[0]


def test_ui_binds_loopback_only_and_closes_abandoned_runs(ui_server):
    process, address, converged = ui_server
    server, fetch = address.partition("/#")[0], build_opener(ProxyHandler({})).open
    assert b"MLflow" in fetch(server).read()
    with pytest.raises(HTTPError, match="404"):
        fetch(f"{server}/ajax-api/3.0/mlflow/assistant/config")
    connections = psutil.Process(process.pid).net_connections()
    assert {connection.laddr.ip for connection in connections} == {"127.0.0.1"}
    assert get_run(converged.directory.with_name("dead"))[1].info.status == "KILLED"


@needs_chromium
def test_browser_shows_the_outcome_and_the_report(ui_server, tmp_path):
    _, address, converged = ui_server
    with start_chromium(tmp_path / "profile") as browser:

        def wait_for_text(*texts):
            body = "return document.body?.innerText ?? ''"
            wait_until(lambda: all(text in browser.execute_script(body) for text in texts))

        def click_text(text):
            path = f"//*[text()='{text}']"
            # Tried again on any error, since the page may be redrawn under the pointer.
            WebDriverWait(browser, 120, ignored_exceptions=[WebDriverException]).until(
                lambda _: browser.find_element("xpath", path).click() is None
            )

        browser.get(address)
        wait_for_text(
            "good", "converged", "dead", "interrupted", "cost/total", f"{converged.cost:g}"
        )
        assert "Assistant" not in browser.find_element("tag name", "body").text
        click_text("good")
        wait_for_text(
            "Converged.",
            f"Cost: {converged.cost:g} cost units",
            "Next: Use the surrogate",
            MARKUP_TASK,
        )
        click_text("Model metrics")
        wait_for_text("good (convergence/error)", "error_on_new_batch")
        click_text("Artifacts")
        click_text("report.html")
        browser.switch_to.frame(wait_until(lambda: browser.find_elements("tag name", "iframe"))[0])
        wait_for_text("Converged.", "why these runs")
        count_images = "return [...document.images].filter(image => image.naturalWidth).length"
        wait_until(lambda: browser.execute_script(count_images) == 7)
        wait_until(lambda: browser.find_elements("css selector", "#explorer svg circle"))
        requested = get_requested_urls(browser)
    assert requested
    assert all(url.startswith(address.partition("#")[0]) for url in requested)


def test_ui_prints_the_url_of_a_remote_run(tmp_path):
    write_link(tmp_path, Location("http://ada:s3cret@127.0.0.1:1"), "4", "abc")
    assert run_cli("ui", tmp_path).out == "http://127.0.0.1:1/#/experiments/4/runs/abc\n"


def test_invalid_arguments_are_reported(tmp_path):
    assert "There is no MLflow store at" in run_cli("ui").err
    assert "is not in an MLflow store" in run_cli("ui", tmp_path).err
    (tmp_path / "notes.db").write_text("These are notes, and not a database.")
    assert "not a database" in run_cli("ui", "--tracking-uri", "notes.db", "--port", 0).err
    with socket.create_server(("127.0.0.1", 0)) as listener:
        outcome = run_cli("ui", "--tracking-uri", "notes.db", "--port", listener.getsockname()[1])
    assert outcome.code == 1
    assert "already in use" in outcome.err
