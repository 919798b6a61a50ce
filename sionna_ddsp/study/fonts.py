"""Fonts for labels in any script."""

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.text import Text


def add_fallback_fonts(artist: Artist) -> None:
    """Let Matplotlib fall back on every installed font for the glyphs that a text's font lacks."""
    installed = font_manager.fontManager.ttflist
    regular = {font.name for font in installed if (font.style, font.weight) == ("normal", 400)}
    # The Last Resort font has a box for every glyph. Matplotlib ends on it, with a warning.
    families = sorted(name for name in regular if "lastresort" not in name.lower().replace(" ", ""))
    for text in artist.findobj(Text):
        font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        if not all(font.get_char_index(ord(c)) for c in text.get_text() if not c.isascii()):
            text.set_fontfamily([*text.get_fontfamily(), *families])
