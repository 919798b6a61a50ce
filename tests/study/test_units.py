import pytest
from hypothesis import given
from hypothesis import strategies as st

from sionna_ddsp.settings import units


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        *(
            (text, units.TIME, 300e-9)
            for text in ("300ns", "300 NS", "0.3us", ".3 µs", "0.3\u00a0μs", "0.3 ΜS", "3E-7")
        ),
        ("5.9GHz", units.FREQUENCY, 5.9e9),
        ("5900 mhz", units.FREQUENCY, 5.9e9),
        ("280m/s", units.SPEED, 1008),
        ("500 KM/H", units.SPEED, 500),
        ("−3 dB", units.DECIBEL, -3),
    ],
)
def test_quantities(text, kind, value):
    assert units.number(text, kind) == value


@pytest.mark.parametrize(
    ("text", "kind", "values"),
    [
        ("0:20:5", units.DECIBEL, [0, 5, 10, 15, 20]),
        ("-10:-5:2.5 dB", units.DECIBEL, [-10, -7.5, -5]),
        ("0:0.3:0.1", units.DECIBEL, [0, 0.1, 0.2, 0.3]),
        ("10:0:-4", units.DECIBEL, [10, 6, 2]),
        ("100:300:100ns", units.TIME, [1e-7, 2e-7, 3e-7]),
        ("500ns:1us:250ns", units.TIME, [5e-7, 7.5e-7, 1e-6]),
    ],
)
def test_ranges(text, kind, values):
    assert units.expand(text, kind) == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0:20", "start:stop:step"),
        ("0:20:0", "never reaches"),
        ("20:0:5", "never reaches"),
        ("0:5:20", "Did you mean '0:20:5'"),
        ("0:1e9:1e-9", "more than 100000"),
        ("0:1e999:1e999", "finite"),
        ("0:20:2,5", "Write '2.5'"),
    ],
)
def test_bad_ranges(text, message):
    with pytest.raises(ValueError, match=message):
        units.expand(text, units.DECIBEL)


def test_a_decimal_comma_is_not_taken_for_a_list():
    assert units.split_list("0, 5,10") == ["0", "5", "10"]
    assert units.split_list("30ns,300ns") == ["30ns", "300ns"]
    assert units.split_list("4qam,16qam") == ["4qam", "16qam"]
    with pytest.raises(ValueError, match=r"Write 0\.3us for one value"):
        units.split_list("0,3us")


@given(st.floats(-1e20, 1e20))
def test_a_number_reads_the_same_as_its_text(value):
    assert units.number(repr(value), units.TIME) == units.number(value, units.TIME) == value


@given(st.text("0123456789.,:-+eE nsu", max_size=12))
def test_any_text_gives_numbers_or_a_value_error(text):
    try:
        values = [units.number(item, units.TIME) for item in units.expand(text, units.TIME)]
    except ValueError as error:
        assert "\n" not in str(error)
    else:
        assert values and all(abs(value) <= 1e30 for value in values)
