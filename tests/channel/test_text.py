from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sionna_ddsp._text import decode_text

PATH_LIST = (Path(__file__).parent / "data" / "paths_v1.csv").read_text()
UNICODE_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("encoding", [*UNICODE_ENCODINGS, "cp1252"])
@pytest.mark.parametrize("title", ["", "# München\n", "Delay [µs], “phase” [°]\n", "coding: gbk\n"])
def test_western_text_round_trips(title, encoding):
    assert decode_text((title + PATH_LIST).encode(encoding)) == title + PATH_LIST


@pytest.mark.parametrize("encoding", UNICODE_ENCODINGS)
@pytest.mark.parametrize("title", ["北京高铁\n", "Москва\n", 'label = "β = −3 dB"\n'])
def test_unicode_text_round_trips(title, encoding):
    assert decode_text((title + PATH_LIST).encode(encoding)) == title + PATH_LIST


@pytest.mark.parametrize("encoding", ["gbk", "shift_jis", "cp1251"])
def test_other_code_pages_keep_their_ascii_lines(encoding):
    assert decode_text(("Москва\n" + PATH_LIST).encode(encoding)).endswith("\n" + PATH_LIST)


@given(st.binary(min_size=1, max_size=64))
def test_every_byte_sequence_is_decoded(data):
    assert len(decode_text(data)) <= len(data)
