"""What a study says about itself: columns, conclusions, examples, and tables for Sionna."""

import csv
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure
from sionna.phy.nr.utils import calculate_tb_size
from sionna.sys import PHYAbstraction
from study import stand_in

from sionna_ddsp import cli
from sionna_ddsp.backend import ops
from sionna_ddsp.settings import slot
from sionna_ddsp.study import Scenario, abstraction, conclusion, examples, figures, run, startup

SLOT = {"frame": "nr", "speed": 100, "resource_blocks": 6}
NEEDS = {"iterative": 3, "practical": 9, "sionna-lmmse": 3, "perfect+ici": 0}  # dB, for 10%


@pytest.fixture
def curves(monkeypatch):
    def bler(settings, choice, snr_db):
        shift = NEEDS[choice.receiver.name] + (settings.mcs - 16) / 2
        return min(1, 0.1 * 10 ** (shift - snr_db))

    monkeypatch.setattr(startup, "simulate", stand_in.waterfall(bler))


@pytest.mark.one_framework
def test_results_name_every_setting_that_was_given(tmp_path, calls):
    keys = {"num_guard_carriers": [3, 4], "fft_size": 128, "num_rx_ant": 4, "evm": "8%", "seed": 7}
    receivers = {"name": "iterative", "label": "short", "options": {"num_iter": 2}}
    scenario = Scenario(**keys, info_bits=8000, target_bler=0.5, receivers=receivers, blind=True)
    run(scenario, tmp_path, progress=False)
    due = {"num_guard_carriers": "3 4", "fft_size": "128", "num_rx_ant": "4", "evm": "0.08"}
    due |= {"seed": "7", "info_bits": "8000", "carrier_frequency_hz": "5.9e+09", "num_tx": "1"}
    due |= {"channel": "tdl-c", "options": "num_iter=2", "blind": "True", "told": "nothing"}
    for name in ("results.csv", "required_snr.csv"):
        with (tmp_path / name).open() as stream:
            assert all(due.items() <= row.items() for row in csv.DictReader(stream))


@pytest.mark.one_framework
def test_a_sweep_may_mix_numbers_texts_and_none(tmp_path, calls, capsys):
    line = (
        f"compare --interference none,-20,0/-6@50% --snr 5 --receivers iterative --out {tmp_path}"
    )
    assert cli.main(line.split()) == 0 and "0/-6@50%" in capsys.readouterr().out
    ax = cli.study.Results(tmp_path).plot(ax=Figure().subplots())
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["None", "-20", "0/-6@50%"]


@pytest.mark.one_framework
def test_a_receiver_that_is_told_never_passes_for_blind(tmp_path, calls, capsys):
    line = f"compare --blind --snr 5 --receivers iterative,sionna-lmmse --out {tmp_path}"
    assert cli.main(line.split()) == 0
    out, err = capsys.readouterr()
    assert "Told nothing: iterative" in out and re.search("Told .*covariances: sionna-lmmse", out)
    assert "Warning: sionna-lmmse" in err and "no data rate" in out
    ax = figures.curves(cli.study.Results(tmp_path), "ber", None, Figure().subplots(), {})
    ours, theirs = (text.get_text() for text in ax.get_legend().get_texts())
    assert ours == "iterative\ntold nothing" and "covariances" in theirs


@pytest.mark.one_framework
def test_a_default_that_cannot_work_says_so_before_it_runs():
    with pytest.warns(UserWarning, match="(?=.*--dmrs-symbols)(?=.*--speed)"):
        Scenario(frame="nr")
    with warnings.catch_warnings(action="error"):
        for keys in ({"speed": 100}, {"dmrs_symbols": "best"}, {"dmrs_symbols": 0}):
            Scenario(frame="nr", **keys)


@pytest.mark.one_framework
def test_a_conclusion_claims_no_more_than_the_frames_show(tmp_path, curves):
    def sentence(rivals, **keys):
        scenario = Scenario(**SLOT, receivers=["perfect+ici", *rivals, "iterative"], **keys)
        results = run(scenario, tmp_path, overwrite=True, progress=False)
        return " ".join(conclusion.sentences(results))

    grid = {"snr": "0:12:1", "stop": {"frames": 64}}
    text = sentence(["practical"], **grid)
    assert re.match(r"At an SNR of [34] dB, iterative \(told .*95% interval.* for practical", text)
    assert 4 <= float(re.search(r"at least (\d+) dB less", text)[1]) <= 6
    assert sentence(["sionna-lmmse"], **grid).endswith("no clear lead.")
    assert not sentence([], **grid)
    text = sentence(["practical"], target_bler=0.1)
    low, high = re.search(r"practical .* dB more \((.*) to (.*)\)\.", text).groups()
    assert 5 < float(low) < 6 < float(high) < 7
    assert "may be chance" in sentence(["sionna-lmmse"], target_bler=0.1)


@pytest.mark.one_framework
def test_letters_get_a_font_or_a_warning(tmp_path, calls, monkeypatch):
    own = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    receivers = {"name": "iterative", "label": "迭代"}
    results = run(Scenario(snr=5, title="Ⓐ", receivers=receivers), tmp_path, progress=False)
    with pytest.warns(UserWarning, match="Glyph") as caught:
        figures.save(results)
    messages = " ".join(str(warning.message) for warning in caught)
    assert str(ord("迭")) in messages and str(ord("Ⓐ")) not in messages  # Matplotlib's STIX has Ⓐ.


@pytest.mark.one_framework
def test_examples_are_listed_copied_and_run(tmp_path, calls, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "save", lambda results: [])
    assert cli.main(["example"]) == 0
    listed = capsys.readouterr().out
    for name in examples.summaries():
        assert name in listed and cli.main(["example", name.upper(), "--copy", "."]) == 0
        assert Scenario.from_file(f"{name}.toml") == Scenario.from_file(examples.file(name))
    assert cli.main(["example", "high-speed", "--copy", "."]) == 1
    assert cli.main(["example", "high-sped"]) == 1
    assert "Did you mean 'high-speed'" in capsys.readouterr().err
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    assert cli.main(re.search(r"bin/sionna-ddsp (.*)", readme)[1].split()) == 0
    assert "95% interval" in capsys.readouterr().out.split("\n\n")[-1].replace("\n", " ")


def test_sionna_loads_the_bler_tables_and_gives_the_studys_bler(tmp_path, curves):
    keys = SLOT | {"resource_blocks": [6, 52], "mcs": [4, 22], "snr": "-4.5:9:1"}
    results = run(Scenario(**keys, receivers=["iterative", "practical"]), tmp_path, progress=False)
    file = tmp_path / "bler.json"
    assert cli.main(["export", str(tmp_path), str(file), "--where", "receiver=iterative"]) == 0
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        block = PHYAbstraction(
            load_bler_tables_from=str(file), cbs_interp_min_max_delta=(24, 8448, 24)
        )
    rows = results.select(receiver="iterative")
    mcs, blocks, snr, bler = np.array(
        [[row[key] for key in ("mcs", "resource_blocks", "snr_db", "bler")] for row in rows]
    ).T
    found = block(
        ops.convert(mcs.astype("int32"), "int32"),
        sinr_eff=ops.convert(10 ** (snr / 10), "single"),
        num_allocated_re=ops.convert((144 * blocks).astype("int32"), "int32"),
        transform_precoding=False,  # Sionna 1.2 would take the other table of MCS
    )[3]
    assert (
        ops.to_numpy(found) == pytest.approx(bler, abs=0.02) and ((bler > 0.2) & (bler < 1)).any()
    )
    assert json.loads(file.read_text())["category"]["0"]["index"]["1"]["MCS"].keys() == {"4", "22"}


@pytest.mark.one_framework
def test_code_blocks_are_sionnas():
    for mcs, blocks in zip(
        range(0, 29, 2), np.geomspace(1, 273, 15)[::-1].astype(int), strict=True
    ):
        bits, rate = slot.modulation_and_rate(mcs, 1)
        coded = int(144 * blocks * bits * 4)
        size, *due = (int(x) for x in calculate_tb_size(bits, rate, num_coded_bits=coded)[:3])
        assert list(abstraction._code_blocks({"transport_block_size": size, "mcs": mcs})) == due


@pytest.mark.one_framework
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"receivers": ["iterative", "practical"]}, "differ in receiver"),
        ({"speed": [3, 100]}, "differ in speed_kmh"),
        ({"harq": 2}, "first transmissions"),
        ({"target_bler": 0.5}, "a curve for each MCS"),
        ({"snr": -20}, "Every block was lost"),
    ],
)
@pytest.mark.filterwarnings("ignore:MCS 16 lost every block")
def test_what_is_no_table_is_not_exported(tmp_path, curves, keys, message):
    results = run(Scenario(**SLOT | {"receivers": "iterative"} | keys), tmp_path, progress=False)
    with pytest.raises(ValueError, match=message):
        results.write_bler_tables(tmp_path / "bler.json")
    assert not (tmp_path / "bler.json").exists()
