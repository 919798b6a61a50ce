import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sionna_ddsp.channel import path_file
from sionna_ddsp.channel.path_file import read_paths, write_paths

FIXTURE = Path(__file__).parent / "data" / "paths_v1.csv"
CLEAN = FIXTURE.read_text()
ARRAY = FIXTURE.with_name("paths_v2.csv").read_text()
HEADER = "gain_re,gain_im,delay_s,doppler_hz\n"
EXPECTED = (
    [[0.5 - 0.25j, -0.125 + 0.75j], [1, 0]],
    [[0, 1.5e-6], [0, 0]],
    [[1250.5, -300], [20, 0]],
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        file = tmp_path / "paths.csv"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_paths(file, **options)

    return read


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Messung München\n" + CLEAN).encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "thousands": GERMAN.replace("1250,5", "1.250,5").replace("-300,0", "−300"),
    "quoted thousands": CLEAN.replace("1250.5", '"1,250.50"'),
    "quoted commas": "".join('"' + row.replace(";", '","') + '"\n' for row in GERMAN.split()),
    "title": "Paths, frame by frame,,,\n\n" + CLEAN.replace("\n1,", "\n,,,,\n\n1,"),
    "numpy": "# " + CLEAN.replace(",", "  "),
    "matlab": "% traced today\n%" + CLEAN.replace(",", ", ") + "% end\n",
    "other columns": "Doppler (Hz),Note,DELAY [µs],Gain Im,Gain Re,Frame\n"
    '20,"a, b",0,0,1,10\n1250.5,,0,-.25,.5,9\n-300,c,1.5,.75,-.125,9.0\n',
    "named frames": CLEAN.replace("\n0,", "\nwest,").replace("\n1,", "\neast,"),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(read, name):
    for found, expected in zip(read(SAVED[name]), EXPECTED, strict=True):
        np.testing.assert_allclose(found, expected)


def test_power_phase_and_nanoseconds(read):
    gain, delay, _ = read("power_db,phase_deg,delay_ns,doppler_hz\n-20,90,0,0\n0,180,250,0\n")
    np.testing.assert_allclose(gain, [[0.1j, -1]], atol=1e-12)
    np.testing.assert_allclose(delay, [[0, 250e-9]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("gain_im", "imag"), "line 1: the column gain_im is missing"),
        (CLEAN.replace("delay_s", "delay"), "line 1: .*delay_s, or delay_us, or delay_ns"),
        (CLEAN.replace("frame", "gain_re"), "line 1: the column gain_re appears twice"),
        ("Title\n\n" + CLEAN.replace("0.75", ""), "line 5: gain_im '' is empty"),
        (CLEAN.replace(",20.0", ""), "line 4: doppler_hz '' is empty"),
        (CLEAN.replace("\n1,", "\n,"), "line 4: frame '' names no frame"),
        (CLEAN.replace("\n1,", "\n#REF!,"), "line 4: frame '#REF!' names no frame"),
        (CLEAN.replace("-300.0", "NaN"), "line 3: doppler_hz 'NaN' is not finite"),
        (CLEAN.replace("-300.0", "-300 Hz"), "line 3: doppler_hz '-300 Hz' is not a number"),
        (GERMAN.replace("1250,5", "1.250"), "line 2: doppler_hz '1.250' is ambiguous"),
        (CLEAN.replace("1250.5", '"1,250"'), "line 2: doppler_hz '1,250' is ambiguous"),
        (HEADER.replace(",", ";") + "1;0;0;1,250\n", "line 2: doppler_hz '1,250' is ambiguous"),
        (HEADER + "0,5,0,5,0,10\n", "line 2: 6 cells stand under 4 names"),
        (CLEAN.replace("1.5e-06", "1500"), "line 3: delay_s '1500' .* Check the unit"),
        ("format_version," + HEADER + "3,1,0,0,0\n", "line 2: format_version '3' is newer"),
        ("format_version," + HEADER + "2,1,0,0,0\n1,1,0,0,0\n", "line 3: .* differs"),
        (ARRAY.replace("\n2,0,0,1,", "\n2,0,0,,"), "line 4: rx_ant '' names no rx_ant"),
        (HEADER + "0,0,0,0\n", "every gain is zero"),
        (HEADER, "no rows"),
        ("1,0,0,0\n", "found no header"),
        ("", "found no header"),
        (b"PK\x03\x04", "Save it as CSV"),
    ],
)
def test_errors_name_the_file_the_line_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=f"paths.csv.*{message}"):
        read(content)


def test_time_of_flight_is_removed_from_each_frame(read):
    rows = "0,1,0,2e-3,0\n0,1,0,2.001e-3,0\n1,1,0,5e-6,0\n1,0,0,-1,0\n"  # the last is padding
    with pytest.warns(UserWarning, match="removed a common delay of up to 2000 µs"):
        delay = read("frame," + HEADER + rows)[1]
    np.testing.assert_allclose(delay, [[0, 1e-6], [0, 0]])
    assert read("frame," + HEADER + rows, remove_offset=False)[1][1, 0] == 5e-6


@pytest.mark.parametrize(
    "labels",
    [["1_0", "0_10", "10"], [str(2**60), str(2**60 + 1)], ["1.5", "1.25", "1"], ["a b", "ab"]],
)
def test_distinct_labels_are_distinct_frames(read, labels):
    rows = "".join(f"{label},{i + 1},0,0,0\n" for i, label in enumerate(labels))
    gain = read("frame," + HEADER + rows + rows)[0].real
    assert sorted(gain.tolist()) == [[i + 1, i + 1] for i in range(len(labels))]


@pytest.mark.parametrize("labels", [("1.1", "1.10"), ("west", "West"), ("7", "07")])
def test_labels_that_could_be_one_are_kept_apart_and_named(read, labels):
    with pytest.warns(UserWarning, match="frame '{}' and frame '{}' are kept".format(*labels)):
        gain = read("frame," + HEADER + "".join(f"{label},1,0,0,0\n" for label in labels))[0]
    assert gain.shape == (2, 1)


@pytest.mark.parametrize(
    "column", ["time_s", "slot", "frame_id", "Snapshot", "rx_ant", "Tx Antenna", "rx", "Ort", "t"]
)
@pytest.mark.parametrize("labels", ["01", "0011", "0101"])
def test_an_unknown_column_that_separates_rows_is_refused(read, column, labels):
    rows = "".join(f"{label},1,0,0,0\n" for label in labels)
    with pytest.raises(ValueError, match=f"line 1: the unknown column '{column}'.*name it frame"):
        read(f"{column},{HEADER}{rows}")
    assert read(f"path_{column},{HEADER}{rows}")[0].shape == (1, len(labels))


def test_an_unknown_column_may_differ_between_frames_but_not_within_one(read):
    header = f"frame,time_s,{HEADER}"
    assert read(header + "0,0,1,0,0,0\n0,0,1,0,0,0\n1,.5,1,0,0,0\n")[0].shape == (2, 2)
    with pytest.raises(ValueError, match="unknown column 'time_s'"):
        read(header + "0,0,1,0,0,0\n0,.1,1,0,0,0\n1,.5,1,0,0,0\n")


@pytest.mark.parametrize("column", ["Path ID", "AoA (°)", "theta_r", "LOS", "bounces", "Comment"])
def test_attributes_of_single_paths_are_skipped(read, column):
    assert read(f"{column},{HEADER}0,1,0,0,0\n1,1,0,0,0\n1,1,0,0,0\n")[0].shape == (1, 3)


@pytest.mark.parametrize("column", ["", "Unnamed: 0", "index", "ID"])
def test_row_numbers_are_skipped_unless_they_repeat(read, column):
    assert read(f"{column},{HEADER}0,1,0,0,0\n1,1,0,0,0\n")[0].shape == (1, 2)
    with pytest.raises(ValueError, match="separates rows"):
        read(f"{column},{HEADER}0,1,0,0,0\n1,1,0,0,0\n1,1,0,0,0\n")


def test_zeros_under_power_db_are_named_if_they_look_like_padding(read):
    header = "power_db,phase_deg,delay_ns,doppler_hz\n"
    for rows in ("-80,10,0,5\n0,0,0,0\n", "-3,10,0,5\n0,0,0,0\n0,0,0,0\n"):
        with pytest.warns(UserWarning, match="read as paths of 0 dB"):
            read(header + rows)
    assert read(header + "0,0,0,0\n-3,10,50,5\n")[0][0, 0] == 1


def test_version_2_holds_antennas(read, tmp_path):
    gain, delay, doppler = paths = read(ARRAY)
    assert gain.shape == (1, 1, 2, 1, 2, 2)
    expected = [[[0.5 - 0.25j, -0.125 + 0.75j], [0.25j, 0]], [[1, 0], [-0.5, 0]]]
    np.testing.assert_array_equal(gain[0, 0, :, 0], expected)
    assert (delay[0, 0, 1, 0, 0, 0], doppler[0, 0, 1, 0, 1, 0]) == (2.5e-9, 21.5)
    write_paths(tmp_path / "out.csv", *paths)
    assert sorted((tmp_path / "out.csv").read_text().split()) == sorted(ARRAY.split())


def test_each_receiver_has_one_clock_for_its_antennas_and_transmitters(read):
    rows = "2,0,0,1,0,5e-6,0\n2,0,1,1,0,6e-6,0\n2,1,0,1,0,9e-6,0\n2,1,1,1,0,7e-6,0\n"
    with pytest.warns(UserWarning, match="time of flight"):
        delay = read("format_version,rx,tx," + HEADER + rows)[1]
    np.testing.assert_allclose(delay.squeeze(), [[0, 1e-6], [2e-6, 0]])


def test_limits_and_missing_files(read, monkeypatch, tmp_path):
    with pytest.raises(ValueError, match=r"none\.csv: cannot read"):
        read_paths(tmp_path / "none.csv")
    monkeypatch.setattr(path_file, "MAX_SLOTS", 3)
    with pytest.raises(ValueError, match="2 frames of up to 2 paths"):
        read(CLEAN)
    monkeypatch.setattr(path_file, "MAX_BYTES", 50)
    with pytest.raises(ValueError, match="exceeds the limit"):
        read(CLEAN)


def test_a_changed_file_is_read_again(read, tmp_path):
    assert read(CLEAN)[2][1, 0] == 20
    file = tmp_path / "paths.csv"
    file.write_text(CLEAN.replace("20.0", "21.0"))
    os.utime(file, (1, 1))
    assert read_paths(file)[2][1, 0] == 21


def test_the_writer_keeps_to_the_format_and_overwrites_nothing(tmp_path):
    write_paths(tmp_path / "out.csv", *read_paths(FIXTURE))
    assert (tmp_path / "out.csv").read_text() == CLEAN
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_paths(tmp_path / "out.csv", *read_paths(FIXTURE))


@given(arrays(float, (4, 3, 2), elements=st.floats(1e-12, 1e-3)))
def test_what_is_written_is_read_back_exactly(tmp_path_factory, values):
    file = tmp_path_factory.mktemp("paths") / "out.csv"
    paths = values[0] - 1j * values[1], values[2], values[3] * -1e7
    write_paths(file, *paths)
    for found, written in zip(read_paths(file, remove_offset=False), paths, strict=True):
        np.testing.assert_array_equal(found, written)


@given(st.integers(0, len(CLEAN)), st.text(max_size=4))
def test_damage_gives_finite_paths_or_a_value_error(tmp_path_factory, place, junk):
    file = tmp_path_factory.mktemp("paths") / "damaged.csv"
    file.write_text(CLEAN[:place] + junk + CLEAN[place + 1 :], encoding="utf-8")
    try:
        assert np.isfinite(read_paths(file, quiet=True)).all()
    except ValueError as error:
        assert "damaged.csv" in str(error)


def labelled(*labels):
    return "frame," + HEADER + "".join(f"{label},1,0,0,0\n" for label in labels)


@pytest.mark.parametrize("labels", [("S\u00fcd", "Su\u0308d"), ("\ud55c", "\u1112\u1161\u11ab")])
def test_unicodes_two_ways_to_write_a_letter_name_one_frame(read, labels):
    assert read(labelled(*labels))[0].shape == (1, 2)


@pytest.mark.parametrize(
    "twin", ["\uff41 1", "a\u00a01", "a 1\u200b", "a\t1", "a 1\0", "\x1b[1ma 1", "A 1"]
)
def test_labels_that_only_look_alike_are_kept_apart_with_a_warning(read, twin):
    with pytest.warns(UserWarning, match="kept apart"):
        assert read(labelled("a 1", twin))[0].shape == (2, 1)


def test_a_spreadsheets_total_is_not_read_silently(read):
    with pytest.warns(UserWarning, match="'Total' is read as a path"):
        read(labelled("west", "east", "Total"))
