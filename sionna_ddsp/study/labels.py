"""How columns and curves are named and drawn: the same in every figure, and distinct in grey."""

import zlib
from typing import Any

from sionna_ddsp.settings import keys

# Name, unit, and the factor from the column's unit to it.
COLUMNS: dict[str, tuple[str, str, float]] = {
    keys.column(key): setting.label for key, setting in keys.KEYS.items() if setting.label
} | {"target_bler": ("Target BLER", "%", 100)}
# Paul Tol's colours. Each marker is used once, and the line tells the kind of pilot or bound.
_STYLES = {
    "tm+single-tap": ("#999933", "v", "-."),
    "tm+mmse": ("#AA4499", "^", "-."),
    "fractional+mmse": ("#009988", "D", "-"),
    "fractional+imfc": ("#0077BB", "s", "-"),
    "fractional+cg": ("#33BBEE", "d", "-"),
    "iterative": ("#CC3311", "o", "-"),
    "iterative+decoder": ("#882255", "*", "-"),
    "perfect+mmse": ("#000000", "+", ":"),
    "perfect+ici": ("#555555", "x", ":"),
    "perfect+decoder": ("#222255", "1", ":"),
    "ep+single-tap": ("#888888", "p", "--"),
    "practical": ("#0099AA", "X", "--"),
    "sionna-idd": ("#663399", "h", "--"),
    "sionna-ls": ("#EE7733", "<", "--"),
    "sionna-lmmse": ("#332288", ">", "--"),
    "sionna-lmmse+ici": ("#117733", "P", "--"),
}
_SPARE = [
    (colour, marker, line)
    for line in ((0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 2)))
    for colour, marker in zip(
        ("#EE3377", "#997700", "#6699CC", "#663333", "#225555", "#CC6677", "#44AA99", "#222255"),
        "8H2_|34.",
        strict=True,
    )
]
_VARIANT_COLORS = ("#0077BB", "#CC3311", "#009988", "#EE7733", "#AA4499", "#000000", "#999933")
_VARIANT_LINES = ("-", "--", "-.", ":")
_VARIANT_MARKERS = "os^Dv<>pP"


def styles(receivers: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Matplotlib keywords for each label. A second entry of one receiver gets a spare style."""
    taken: dict[str, tuple[Any, ...]] = {}
    for receiver in sorted(receivers, key=lambda receiver: bool(receiver["options"])):
        start = zlib.crc32(receiver["label"].encode()) % len(_SPARE)
        own = [_STYLES[receiver["name"]]] if receiver["name"] in _STYLES else []
        choices = [*own, *_SPARE[start:], *_SPARE[:start]]
        markers = {style[1] for style in taken.values()}
        free = [style for style in choices if style not in taken.values()] or choices
        taken[receiver["label"]] = min(free, key=lambda style: style[1] in markers)
    keywords = ("color", "marker", "linestyle")
    return {label: dict(zip(keywords, style, strict=True)) for label, style in taken.items()}


def get_variant_style(variant_index: int, curve_index: int) -> dict[str, Any]:
    """Matplotlib keywords for a curve of a scheme, or of another variant of a link."""
    return {
        "color": _VARIANT_COLORS[curve_index % len(_VARIANT_COLORS)],
        "linestyle": _VARIANT_LINES[variant_index % len(_VARIANT_LINES)],
        "marker": _VARIANT_MARKERS[variant_index % len(_VARIANT_MARKERS)],
    }


def describe(column: str, value: Any) -> str:
    """A column's value for people, as in "Delay spread 300 ns"."""
    if column in COLUMNS and isinstance(value, str):
        return f"{COLUMNS[column][0]} {value}"
    if column in COLUMNS and value is not None:
        name, unit, factor = COLUMNS[column]
        return f"{name} {value * factor:g} {unit}".strip()
    if column in COLUMNS:
        return f"{COLUMNS[column][0]} none"
    return value if isinstance(value, str) else f"{column} {value}"
