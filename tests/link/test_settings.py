import pickle
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy.fec.ldpc import LDPC5GEncoder

from sionna_ddsp import DDGrid, DDPilot
from sionna_ddsp.backend import compat, ops
from sionna_ddsp.link import RECEIVERS, Link, LinkSettings, ReceiverChoice, channels
from sionna_ddsp.settings import names, units
from sionna_ddsp.settings.payload import code_blocks


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"delay_spread": 300}, "delay_spread is 300.*300e-9"),
        ({"carrier_frequency": 5.9}, "carrier_frequency is 5.9.*5.9e9"),
        ({"speed": 1000}, "aliases between symbols"),
        ({"max_doppler": 2e4}, "aliases between symbols"),
        ({"speed": float("nan")}, "speed is nan"),
        ({"max_delay": 4e-5}, "longer than a symbol"),
        ({"channel": "tld-c"}, "Did you mean 'tdl-c'"),
        ({"channel": "none.csv"}, "none.csv: cannot read"),
        ({"fft_size": 128.5}, "whole number"),
        ({"fft_size": True}, "fft_size is True"),
        ({"speed": "100"}, "speed is '100'"),
        ({"num_guard_carriers": (1, -1)}, "a pair of counts"),
        ({"dc_null": "no"}, "true or false"),
        ({"num_bits_per_symbol": 3}, "2, 4, 6 or 8"),
        ({"num_guard_carriers": (64, 64)}, "fewer guard carriers"),
        ({"info_bits": 8192}, "rate of 1.00.*1639 to 7536"),
        ({"track_position": 10}, "has no track"),
        ({"power_fraction": 0.1, "pdr_db": 20}, "either pdr or power_fraction"),
        ({"power_fraction": 10}, "power_fraction is 10.*10% or 0.1"),
    ],
)
def test_bad_settings_get_one_line(bad, message):
    with pytest.raises(ValueError, match=message) as error:
        LinkSettings(**bad)
    assert "\n" not in str(error.value)


def test_numpy_scalars_are_stored_as_plain_numbers():
    s = LinkSettings(
        frame="nr", resource_blocks=np.int32(4), speed=np.float32(2), ptrs=np.int64(2),
        blind=np.True_, num_guard_carriers=(np.int64(0), 0),
    )  # fmt: skip
    values = s.resource_blocks, s.speed, s.ptrs, s.blind, s.num_guard_carriers[0]
    assert list(map(type, values)) == [int, float, int, bool, int]


def test_spelling_does_not_matter():
    typed = LinkSettings(channel="TDL_C", pilot_shape="Impulse", num_guard_carriers=[0, 0])
    assert {typed, LinkSettings()} == {LinkSettings()}
    assert ReceiverChoice("Fractional+IMFC", {"Num-Iter": 3}).options == {"num_iter": 3}


def test_the_window_comes_from_the_file(tmp_path):
    file = tmp_path / "paths.csv"
    file.write_text("gain_re,gain_im,delay_us,doppler_hz\n1,0,100,50\n1,0,101.5,-700\n")
    with pytest.warns(UserWarning, match="time of flight"):
        assert LinkSettings(channel=file).window == pytest.approx((1.5e-6, 700))
    with pytest.raises(ValueError, match="one pair of antennas"), pytest.warns(UserWarning):
        LinkSettings(channel=file, num_rx_ant=2)


def test_a_files_window_passes_the_prefix_for_all_but_negligible_paths(tmp_path):
    file = tmp_path / "paths.csv"
    rows = "0,0,0,0,0\n0,-50,0,20,0\n1,-90,0,0,0\n1,-110,0,9,0\n"  # the weak frame counts too
    file.write_text("frame,power_db,phase_deg,delay_us,doppler_hz\n" + rows)
    assert LinkSettings(channel=file).window[0] == pytest.approx(9e-6)


@pytest.mark.parametrize("name", ["tdl-a", "tdl-b", "tdl-c", "tdl-d", "cdl-e", "paper", "hst-sfn"])
def test_a_models_window_ends_at_its_last_path_but_not_before_the_prefix(name):
    assert LinkSettings(channel=name, delay_spread=100e-9).window[0] is None
    s = LinkSettings(channel=name, delay_spread=1e-6, cyclic_prefix_length=2)
    last = ops.to_numpy(channels.Medium(s).model(200 if "hst" in name else 1, 1, 1e3)[1]).max()
    assert 0.9999 * last <= s.window[0] <= 1.01 * last
    assert LinkSettings(channel=name, max_delay=9e-6).window[0] == 9e-6


@pytest.mark.parametrize("name", names.FIXED_PROFILES)
def test_a_fixed_profile_has_its_own_delays_and_the_doppler_shift_given(name):
    s = LinkSettings(channel=name, delay_spread=1e-6, doppler=400)
    if ops.NAME == "tensorflow" and name not in ("tdl-a30", "tdl-b100", "tdl-c300"):
        with pytest.raises(ValueError, match=rf"Sionna 1\.2 has no {name}"):
            channels.Medium(s)
        return
    model = channels.Medium(s).model
    assert ops.to_numpy(model(1, 1, 1e3)[1]).max() == pytest.approx(s.channel_delay)
    assert compat.doppler(model) == pytest.approx(400, rel=1e-4)


@pytest.mark.parametrize("streams", [1, 3, 8])
def test_the_window_stops_where_the_pilots_would_no_longer_fit(streams):
    with pytest.warns(UserWarning, match="receivers miss the later paths"):
        s = LinkSettings(delay_spread=4e-6, num_tx=streams)
    delay, doppler = s.window
    assert delay > 19 / s.bandwidth
    options = {"max_doppler": doppler, "pilot": DDPilot()}
    DDGrid(channels.resource_grid(s), max_delay=delay, **options)
    if streams > 1:
        with pytest.raises(ValueError, match="do not fit"):
            DDGrid(channels.resource_grid(s), max_delay=delay + 1 / s.bandwidth, **options)


def test_a_link_takes_a_files_first_antennas_and_each_receiver_as_a_frame(tmp_path):
    file = tmp_path / "paths.csv"
    rows = [f"2,{r},{a},{t},{100 * r + 10 * a + t + 1},0,0,0\n" for r, a, t in np.ndindex(2, 3, 2)]
    file.write_text("format_version,rx,rx_ant,tx,gain_re,gain_im,delay_s,doppler_hz\n")
    file.write_text(file.read_text() + "".join(rows))
    with pytest.warns(UserWarning, match=r"first antennas.*\(2, 2, 1\) to \(3, 2, 1\)"):
        s = LinkSettings(channel=file, num_rx_ant=2, num_tx=2)
    gain = ops.to_numpy(channels.Medium(s).model.paths.gain)
    assert gain.shape == (2, 1, 2, 2, 1, 1)
    assert gain.ravel().tolist() == [1, 2, 11, 12, 101, 102, 111, 112]
    with pytest.raises(ValueError, match=r"no more than \(3, 2, 1\)"):
        LinkSettings(channel=file, num_rx_ant=4)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sionna-lmse", {}, "Did you mean 'sionna-lmmse'"),
        ("iterative", {"num_itr": 2}, "Did you mean 'num_iter'"),
        ("tm+mmse", {"num_iter": 2}, "Choose from: waveform"),
        ("iterative", {"num_iter": 0}, "between 1 and"),
        ("sionna-lmmse", {"order": "f-f"}, "Unknown order"),
        ("iterative+decoder", {}, "needs a coded link"),
    ],
)
def test_bad_receivers_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        ReceiverChoice(name, options).check(LinkSettings())


def test_every_row_can_be_sent_to_a_worker_and_is_still_the_same():
    for row in RECEIVERS.values():
        assert pickle.loads(pickle.dumps(row)) == row


@given(st.integers(100, 30_000), st.sampled_from([2, 4, 6, 8]), st.floats(0.205, 0.92))
def test_code_blocks_hold_the_payload_and_suit_sionnas_encoder(symbols, bits, rate):
    payload = int(symbols * bits * rate)
    count, k, n = code_blocks(payload, symbols, bits)
    assert payload <= count * k < payload + count
    assert 0 <= symbols * bits - count * n < count * bits
    assert LDPC5GEncoder(k, n, num_bits_per_symbol=bits).n == n


def test_planning_loads_no_framework():
    code = (
        "import sys; from sionna_ddsp.link import comparison as c;"
        "c.bytes_per_frame(c.LinkSettings(), c.ReceiverChoice('iterative'));"
        "sys.exit(bool({'tensorflow', 'torch', 'keras'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@given(st.integers(24, 2048), st.integers(2, 64), st.integers(0, 5))
def test_the_default_pilot_takes_the_papers_share_of_any_frame(fft_size, symbol_count, guards):
    s = LinkSettings(
        channel="hst", speed=0, fft_size=fft_size, num_ofdm_symbols=symbol_count,
        num_guard_carriers=(guards, guards),
    )  # fmt: skip
    share = DDPilot(s.pdr_db).fraction((fft_size - 2 * guards) * symbol_count)
    assert share == pytest.approx(1000 / (1000 + 128 * 32), abs=2e-4)


def test_the_default_pdr_follows_the_frame_and_a_given_one_stays():
    assert LinkSettings().pdr_db == 30
    assert replace(LinkSettings(), fft_size=32, num_ofdm_symbols=8).pdr_db == 17.96
    assert replace(LinkSettings(pdr_db=30), fft_size=32, num_ofdm_symbols=8).pdr_db == 30
    assert replace(LinkSettings(frame="nr", resource_blocks=4), dmrs_symbols=0).pdr_db == 22.15


@pytest.mark.parametrize("frame", [{"fft_size": 32}, {"frame": "nr", "dmrs_symbols": 0}])
def test_power_fraction_is_the_share_of_the_sent_power_that_is_not_data(frame):
    link = Link(LinkSettings(**frame, power_fraction=0.1), "perfect+ici")
    x = ops.to_numpy(link.frame.send(32).x)
    pilot = link.grid.pilot_symbols[0]
    assert abs(np.mean(x * pilot.conj())) ** 2 == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(
    ("text", "corrected"),
    [
        ("-10:2:10", "-10:10:2"),
        ("-10:5:15", "-10:15:5"),
        ("-20:5:0", "-20:0:5"),
        ("-20:2:-4", "-20:-4:2"),
        ("0:2:10", "0:10:2"),
        ("5:5:20", "5:20:5"),
        ("20:-2:-10", "20:-10:-2"),
        ("-3:0.5:2", "-3:2:0.5"),
    ],
)
def test_a_range_in_matlabs_order_is_refused_with_the_right_one(text, corrected):
    with pytest.raises(ValueError, match=f"'{text}'.*Did you mean '{corrected}'"):
        units.expand(text, units.DECIBEL)
    start, step, stop = map(float, text.split(":"))
    assert units.expand(corrected, units.DECIBEL) == list(np.arange(start, stop + step / 2, step))


@pytest.mark.parametrize(
    ("text", "count"),
    [("-5:10:5", 4), ("-10:5:5", 4), ("-20:0:5", 5), ("-12:3:5", 4), ("5:5:1", 1), ("-10:4:2", 8)],
)
def test_a_range_in_the_documented_order_is_read(text, count):
    assert len(units.expand(text, units.DECIBEL)) == count


@given(st.integers(-40, 40), st.integers(-10, 10).filter(bool), st.integers(1, 30))
def test_a_range_in_matlabs_order_never_loses_points_silently(start, step, step_count):
    with suppress(ValueError):
        values = units.expand(f"{start}:{step}:{start + step * step_count}", units.PLAIN)
        assert len(values) > step_count
