"""Writes the tables of reference/campaign-file.md: `python docs/update_settings_tables.py`."""

import re
from pathlib import Path

from redouble.orchestrator.data.campaign_file import CampaignFileKeys, TrackingSettings
from redouble.orchestrator.schema import build_campaign_schema, describe_settings
from redouble.orchestrator.settings import ModelSettings

PAGE = Path(__file__).parent / "reference" / "campaign-file.md"
MODELS = {
    "campaign": (CampaignFileKeys, build_campaign_schema()),
    "model": (ModelSettings,),
    "tracking": (TrackingSettings,),
}
# A table's heading, the text up to the header of its table, and then the rows.
SECTION = re.compile(r"(^## `\[(\w+)\]`$.*?^\| ---[^\n]*\n)(?:\|[^\n]*\n)*", re.M | re.S)


def render_section(match: re.Match[str]) -> str:
    descriptions = describe_settings(*MODELS[match[2]])
    return match[1] + "".join(
        f"| `{key}` | {default} | {meaning} |\n" for key, (default, meaning) in descriptions.items()
    )


def render_page() -> str:
    return SECTION.sub(render_section, PAGE.read_text())


if __name__ == "__main__":
    PAGE.write_text(render_page())
