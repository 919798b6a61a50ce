import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from sionna_ddsp import study
from sionna_ddsp.link import Impairment, LinkSettings
from sionna_ddsp.study import Results, Scenario, plan, stopping

CLEAN = """\
# Für 0.3 µs
snr = "0:10:5"
channel = "tdl-a"
delay_spread = "0.3 µs"
speed = [120, 500]
dc_null = true
receivers = ["sionna-ls", { name = "iterative", label = "It's TRUE", options = { num_iter = 3 } }]

[stop]
frames = 1000
"""
TYPED = """\
SNR = [0, "5 dB", 10.0]
Channel = "TDL_A"
Delay-Spread = "300NS"
SPEED = ["120 KM/H", "500"]
DC_Null = True
Receivers = ["Sionna-LS", { Name = "Iterative", Label = "It's TRUE", Options = { NUM_ITER = 3 } }]

[STOP]
Frames = 1e3
"""


def load(tmp_path, content):
    file = tmp_path / "s.toml"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Scenario.from_file(file)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "```toml\nversion = '1'\n" + CLEAN.replace(" ", "\u00a0") + "```\n",
        TYPED,
    ],
    ids=range(9),
)
def test_files_as_people_save_them(tmp_path, content):
    scenario = load(tmp_path, content)
    assert scenario == load(tmp_path, CLEAN)
    assert scenario.stop.frames == 1000
    assert scenario.receivers[1].title == "It's TRUE"
    assert [settings for _, settings in scenario.links()] == [
        LinkSettings("tdl-a", 300e-9, speed / 3.6, dc_null=True, num_bits_per_symbol=4)
        for speed in (120, 500)
    ]


def test_windows_1252_is_read(tmp_path):
    assert load(tmp_path, 'title = "Zürich"'.encode("cp1252")).title == "Zürich"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sped = 5", "'sped'. Did you mean 'speed'"),
        ("[stop]\nframe = 5", "stop: .*Did you mean 'frames'"),
        ("frames = 5", "stop = { frames = 5 }"),
        ("[stop]\nspeed = 5", "speed .*Move it above"),
        ('[[receivers]]\nname = "iterative"\nsnr = 5', "snr .*Move it above"),
        ("speed = 1\nSpeed = 2", "speed is given twice"),
        ("speed = 1\nspeed = 2", "line 2.*given twice"),
        ("pdr = 22,5", r"line 1.*pdr = 22\.5"),
        ('delay_spread = "0,3 us"', r"delay_spread: .*'0\.3 us'"),
        ("delay_spread = 300ns", 'Did you mean delay_spread = "300ns"'),
        ('delay_spread = "300 nss"', "delay_spread: .*Did you mean 'ns'"),
        ("delay_spread = 300", "delay_spread is 300.*Give a unit"),
        ("carrier_frequency = 5.9", "carrier_frequency is 5.9.*Give a unit"),
        ("speed = 5000", "aliases"),
        ("speed = true", "speed: True is not a number"),
        ("snr = nan", "snr: .*finite"),
        ("snr = []", "snr: .*empty"),
        ("snr = 5\nebno = 5", "either snr or ebno"),
        ("fft_size = 64.5", "fft_size: .*whole"),
        ('channel = "tdl-x"', "channel: .*Did you mean 'tdl-"),
        ("modulation = 16", "modulation: .*Did you mean '16qam'"),
        ('receivers = ["iterativ"]', "receivers: .*Did you mean 'iterative'"),
        ('receivers = ["iterative", "Iterative"]', "twice"),
        ('receivers = [{ name = "iterative", label = "a\\u001b[2J" }]', "printable"),
        ('receivers = ["iterative+decoder"]', "needs a coded link"),
        ("stop = { frames = 0 }", "stop.frames: .*1, not 0"),
        ("stop = { frames = 100, min_frames = 400 }", "min_frames is 400, but frames.* is 100"),
        ("version = 2", "version: .*1, not 2"),
        ("fft_size = 8192\nnum_ofdm_symbols = 1024\nspeed = 0", "limit"),
        ('snr = "0:100:0.01"\nspeed = "0:1000:0.1"', "limits are 100000"),
        pytest.param("#" * 1_000_001, "limit", id="large"),
        pytest.param("a = " + "[" * 5000, "nested", id="deep"),
        ("", "sets no key"),
    ],
)
def test_mistakes_get_the_file_the_key_and_the_cure(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"s.toml: .*{message}") as error:
        load(tmp_path, content)
    assert "\n" not in str(error.value)


def test_every_setting_of_a_link_can_be_given():
    keys = dict(  # noqa: C408
        channel="hst", delay_spread=1e-8, speed="10m/s", carrier_frequency="2GHz", fft_size=64,
        normalize_channel=False, track_position="0.1km", num_ofdm_symbols=14, dc_null=True,
        subcarrier_spacing="15kHz", cyclic_prefix_length=8, num_guard_carriers=(1, 2), num_tx=2,
        num_streams_per_tx=2, num_rx_ant=4, modulation="64qam", pilot="spread", pdr=20,
        max_doppler=100, max_delay="1us", info_bits=2000, as_published=True, no_error=3,
        decoder="Sionna", decoder_iterations=20, waveform="OTFS", time_domain=True,
    )  # fmt: skip
    ((_, settings),) = Scenario(**keys).links()
    ((_, slot),) = Scenario(
        frame="NR", resource_blocks=4, mcs=3, mcs_table=2, dmrs_symbols=3, payload_dmrs_symbols=1,
        harq=2, interferer="-3dB", doppler="0.1kHz", dmrs_ports="ascending",
    ).links()  # fmt: skip
    ((_, train),) = Scenario(
        channel="hst", speed=300, two_way=True, blind=True, receivers="iterative", evm="8%",
        frequency_offset="0.2kHz", timing_offset="-0.1us", phase_noise=True, backoff=6,
        interference="0/-6@50%", impairments=Impairment("none", print), power_fraction="10%",
    ).links()  # fmt: skip
    ((_, sky),) = Scenario(
        frame="nr", speed=3, satellite="600km", elevation=50, residual_doppler="0.5%", ptrs=2,
        ptrs_blocks=4, frequency_offset="0.01ppm", dmrs_data=True, channel="uma", array="2x2",
    ).links()  # fmt: skip
    for field in dataclasses.fields(settings):
        values = {getattr(link, field.name) for link in (settings, slot, train, sky)}
        assert values != {field.default}, field
    assert (settings.speed, settings.track_position) == (10, 100)


def test_a_key_without_effect_is_refused_before_the_directory_is_made(tmp_path):
    scenario = Scenario(blind=True, receivers="practical", no_error=[0, 10])
    with pytest.raises(ValueError, match=r"no_error = 0\.0, 10\.0 has no effect on practical"):
        study.run(scenario, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_study_of_the_fixed_default_pdr_keeps_it(tmp_path):
    keys = {"fft_size": 32, "num_ofdm_symbols": 8, "channel": "paper", "snr": 10}
    keys |= {"receivers": "tm+single-tap", "stop": {"frames": 2}}
    stored = study.run(Scenario(**keys, pdr=30), tmp_path / "old", progress=False).rows
    with pytest.raises(ValueError, match="different scenario"):  # A given pdr is no default.
        study.run(Scenario(**keys), tmp_path / "old", progress=False)
    manifest = json.loads((tmp_path / "old/study.json").read_text())
    manifest["given"].remove("pdr")
    (tmp_path / "old/study.json").write_text(json.dumps(manifest))
    for _ in range(2):
        with pytest.warns(UserWarning, match="keeps pdr = 30"):
            assert study.run(Scenario(**keys), tmp_path / "old", progress=False).rows == stored
    (row,) = study.run(Scenario(**keys), tmp_path / "new", progress=False).rows
    assert row["pdr_db"] == 17.96


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stop": {"frames": 16, "bit_errors": 5}}, r"unless frames \(16\) exceeds min_frames"),
        ({"stop": {"bit_errors": 5}, "target_bler": 0.1}, "with target_bler"),
        ({"stop": {"snr_width": 1}}, "without target_bler"),
    ],
)
def test_a_stopping_rule_without_effect_is_reported(keys, message):
    with pytest.warns(UserWarning, match=f"has no effect {message}"):
        Scenario(**keys)


@pytest.mark.parametrize(
    ("keys", "skipped", "message"),
    [
        ({"frame": "nr", "dmrs_symbols": 0, "blind": True}, "practical", "needs embedded pilots"),
        ({"fft_size": 2048, "num_ofdm_symbols": 14, "speed": 9}, "sionna-lmmse", "Raise memory"),
    ],
)
def test_a_default_receiver_that_cannot_run_is_skipped(keys, skipped, message):
    with pytest.warns(UserWarning, match=f"{skipped}.* skip.*{message}"):
        labels = {point.choice.title for point in plan.points(Scenario(**keys))}
    assert "iterative" in labels and skipped not in labels
    with pytest.raises(ValueError, match=message):
        plan.points(Scenario(**keys, receivers=["iterative", skipped]))


def test_the_record_holds_no_default_that_the_links_replace():
    record = plan.record(Scenario(frame="nr", doppler=100), None)
    grid_keys = {"fft_size", "num_ofdm_symbols", "cyclic_prefix_length", "pilot", "modulation"}
    assert not record.keys() & {*grid_keys, "speed"} and record["doppler"] == [100]
    assert plan.record(Scenario(), None).keys() >= {*grid_keys, "speed"}
    assert not Results(Path(__file__).with_name("format_3")).scenario.keys() & grid_keys


def test_the_stopping_rules_know_every_key_of_a_scenario():
    assert Scenario.model_fields.keys() == stopping.SCENARIO_KEYS


def test_python_values():
    assert Scenario(snr=np.arange(0, 11, 5), fft_size=np.int64(128)) == Scenario(snr="0:10:5")
    assert Scenario(modulation=["QPSK", "4-QAM"]).modulation == ("4qam",)


def test_eb_n0_counts_the_payload():
    scenario = Scenario(ebno=3, modulation=["4qam", "16qam"], receivers="iterative")
    low, high = (point.snr_db for point in plan.points(scenario))
    assert high - low == pytest.approx(10 * np.log10(2))


def test_a_file_of_paths_lies_beside_the_scenario_and_counts_by_content(tmp_path):
    paths = tmp_path / "paths.csv"
    paths.write_text("gain_re,gain_im,delay_s,doppler_hz\n1,0,0,100\n")
    before = plan.points(load(tmp_path, 'channel = "paths.csv"'))[0]
    assert (before.columns["channel"], before.columns["speed_kmh"]) == ("paths.csv", None)
    moved = paths.rename(tmp_path / "moved.csv")
    assert plan.points(Scenario(channel=moved))[0].key == before.key
    moved.write_text("gain_re,gain_im,delay_s,doppler_hz\n1,0,0,200\n")
    assert plan.points(Scenario(channel=moved))[0].key != before.key


def test_the_batch_size_follows_the_memory_and_not_the_receivers():
    def size(**keys):
        return plan.points(Scenario(**keys))[0].batch_size

    assert size() == 16
    assert 1 <= size(memory="100MB") < size(memory="100GB", batch_size=64) == 64
    assert size(memory="100MB", receivers="sionna-ls") == size(memory="100MB", receivers="tm+mmse")
    with pytest.raises(ValueError, match="Raise memory"):
        size(fft_size=8192, receivers="tm+mmse")


def test_a_scenario_in_version_1_opens_whole():
    scenario = Scenario.from_file(Path(__file__).with_name("scenario_v1.toml"))
    assert scenario.snr == (0, 5, 10, 15, 20) and scenario.speed == (500, 1000)
    assert scenario.delay_spread == (3e-7,) and scenario.max_doppler == (5500,)
    assert (scenario.stop.frames, scenario.stop.relative_width) == (64, 0.3)
    assert scenario.receivers[1].options == {"num_iter": 4}
