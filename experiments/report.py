"""Redraw the docs' figures and rewrite their tables: python -m experiments.report.

Nothing is simulated. Each topic's report.py makes these from the stored results:

- `figures()`: each figure, by its name in docs/img.
- `tables()`: each table, by the name in a page's `<!-- table: NAME -->`.
- `claims()`: a page, and words that it must hold. They carry the figures of its prose.
"""

import importlib
import re
import sys
from collections.abc import Iterator
from typing import Any

from experiments.stored import HERE

ROOT = HERE.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TOPICS = sorted(file.parent.name for file in HERE.glob("*/report.py"))
TABLE = re.compile(r"<!-- table: (\S+) -->.*?<!-- end -->", re.DOTALL)


def gather(kind: str) -> Iterator[tuple[str, Any]]:
    """The figures, tables or claims of all topics."""
    for topic in TOPICS:
        yield from getattr(importlib.import_module(f"experiments.{topic}.report"), kind, tuple)()


def with_tables(text: str, tables: dict[str, str]) -> str:
    """A page with today's tables."""
    return TABLE.sub(lambda m: f"<!-- table: {m[1]} -->\n\n{tables[m[1]]}\n\n<!-- end -->", text)


def broken_claims() -> list[str]:
    """The words that the results call for, and that their page lacks."""
    return [
        f"{page} should say: {words}"
        for page, words in gather("claims")
        if words not in " ".join((ROOT / page).read_text(encoding="utf-8").split())
    ]


def main() -> None:
    for name, figure in gather("figures"):
        figure.savefig(ROOT / "docs" / "img" / f"{name}.png", dpi=110)
    tables = dict(gather("tables"))
    for page in PAGES:
        page.write_text(with_tables(page.read_text(encoding="utf-8"), tables), encoding="utf-8")
    sys.exit("\n".join(broken_claims()) or None)


if __name__ == "__main__":
    main()
