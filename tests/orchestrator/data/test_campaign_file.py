"""Encodings, syntax errors and size limits of campaign files."""

import pytest

from redouble import CampaignError
from redouble.orchestrator.data.campaign_file import find_directory, read_campaign_file

CAMPAIGN_TOML = """# in °C
[simulator]
kind = "external"
[inputs]
"größe" = [1, 2]
[campaign]
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "kiln.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_windows_encodings_and_line_endings_are_read(path, encoding):
    path.write_text(CAMPAIGN_TOML + "budget = 50", encoding, newline="\r\n")
    problem = read_campaign_file(path)
    assert problem.simulator.inputs.names == ("größe",)
    assert (problem.options["budget"], problem.options["name"]) == (50, "kiln")


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("budget =\u00a050", "no-break"),
        ("goal = \u201cintegral\u201d", "curly quotes"),
        ('directory = "runs\\kiln"', "backslash"),
        ("stop_on_noise = True", "lower case"),
        ("tolerance = 0,01", "decimal point"),
        ("tolerance = .01", "digit on each side"),
        ("goal = integral", "needs quotes"),
    ],
)
def test_syntax_error_shows_line_and_advice(path, line, advice):
    path.write_text(f"{CAMPAIGN_TOML}{line}\n", "utf-8")
    with pytest.raises(CampaignError, match=f"(?s)at line 7.*{advice}") as raised:
        read_campaign_file(path)
    assert line in str(raised.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CAMPAIGN_TOML + "tolerence = 0.1", "Did you mean 'tolerance'"),
        (CAMPAIGN_TOML + "[modle]", "Did you mean 'model'"),
        ("budget = 5\n" + CAMPAIGN_TOML, r"belongs in the \[campaign\] table"),
        (CAMPAIGN_TOML + "budget = -5", "'budget'"),
        ("#" * (2**20 + 1), "larger than the limit"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a = " + "[" * 100 + "]" * 100, "nested too deeply"),
        ("a." * 100_000 + "a = 1", "more than 16 dotted parts"),
        ("[" + '"=" . ' * 100_000 + "a]", "more than 16 dotted parts"),
        ("x = { s = '''it's''', " + "a." * 100_000 + "a = 1 }", "more than 16 dotted parts"),
        (CAMPAIGN_TOML + "seed = " + "9" * 5000, "more than 308 digits"),
        (CAMPAIGN_TOML + "budget = " + "9" * 400, "more than 308 digits"),
        (CAMPAIGN_TOML + "seed = 0x" + "f" * 100_000, "more than 308 digits"),
    ],
    ids=range(13),
)
def test_invalid_key_or_value_is_reported(path, text, message):
    path.write_text(text, "utf-8")
    with pytest.raises(CampaignError, match=message):
        read_campaign_file(path)


def test_dots_in_strings_and_comments_are_not_key_parts(path):
    dots = "a." * 50
    path.write_text(
        f'{CAMPAIGN_TOML}name = """\n{dots}"""  # {dots}\ndirectory = "\\"{dots}"', "utf-8"
    )
    assert read_campaign_file(path).options["name"] == dots


def test_find_directory_does_not_build_the_simulator(path):
    path.write_text('simulator.kind = "python"\ncampaign.directory = "runs/a"')
    assert find_directory(path) == path.parent / "runs" / "a"
