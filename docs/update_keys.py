"""Rewrite the table of a link's keys in studies.md from their declarations."""

import re
from pathlib import Path

from sionna_ddsp.settings.keys import table

page = Path(__file__).with_name("studies.md")
old = r"\| Key \| Default \| Meaning \| Other names \|(\n\|.*)+"
page.write_text(re.sub(old, lambda _: table(), page.read_text("utf-8")), "utf-8")
