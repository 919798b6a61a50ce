"""A study's folder over time: failed extensions, upgrades, and the stored formats."""

import csv
import json
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from study import own_parts, stand_in

from sionna_ddsp import cli
from sionna_ddsp.link import LinkSettings, comparison
from sionna_ddsp.study import (
    Results,
    Scenario,
    conclusion,
    identity,
    plan,
    pool,
    provenance,
    run,
    startup,
    store,
    tables,
)

HERE = Path(__file__).parent
KEYS = {"snr": [0, 10], "receivers": ["iterative"], "batch_size": 4, "stop": {"frames": 8}}
TINY = {"fft_size": 32, "num_ofdm_symbols": 8, "cyclic_prefix_length": 6, "speed": 300, "pdr": 20}
TINY |= {"modulation": "4qam", "info_bits": 200}
FORMAT_1 = TINY | {
    "snr": [5, 15],
    "batch_size": 4,
    "stop": {"frames": 8},
    "receivers": [
        {"name": "fractional+cg", "label": "=CG"},
        {"name": "perfect+ici", "stop": {"frames": 6}},
    ],
}
FORMAT_2 = TINY | {"target_bler": 0.5, "receivers": "perfect+ici", "stop": {"snr_width": 3}}
FORMAT_2_OWN = TINY | {
    "snr": 5,
    "batch_size": 2,
    "stop": {"frames": 2},
    "receivers": own_parts.MINE,
}
FORMAT_3 = {"frame": "nr", "resource_blocks": 2, "speed": 100, "snr": 10, "batch_size": 2}
FORMAT_3 |= {"mcs": "best", "stop": {"frames": 4}, "receivers": ["sionna-ls"]}
STORED = {
    "format_1": FORMAT_1,
    "format_2": FORMAT_2,
    "format_2_own": FORMAT_2_OWN,
    "format_3": FORMAT_3,
}


def study(folder, mix_versions=False, **keys):
    return run(Scenario(**KEYS | keys), folder, progress=False, mix_versions=mix_versions)


def table(file):
    with file.open() as stream:
        return list(csv.DictReader(stream))


def upgrade(monkeypatch, **changes):
    record = provenance.current() | changes
    monkeypatch.setattr(provenance, "current", lambda: record)
    return record


@pytest.mark.parametrize(
    ("more", "error"),
    [
        ({"receivers": ["iterative", "sionna-ls"]}, ValueError),
        ({"speed": [1000, 50]}, KeyboardInterrupt),
        ({"snr": "0:100:10"}, KeyboardInterrupt),
    ],
)
def test_points_without_a_batch_do_not_lock_a_folder(tmp_path, calls, monkeypatch, more, error):
    def fail(*arguments):
        raise error

    first = study(tmp_path / "a")
    monkeypatch.setattr(startup, "simulate", fail)
    with pytest.raises(error):
        study(tmp_path / "a", **more)
    # A batch that was cut short is none.
    for point in store.read_manifest(tmp_path / "a")["points"]:
        with (tmp_path / "a/batches" / f"{point['key']}.txt").open("a") as stream:
            stream.write('\n01234567 {"batch": 0')
    with pytest.raises(ValueError, match=r"snr includes 10\.0"):
        study(tmp_path / "a", snr=0)
    assert study(tmp_path / "a").rows == first.rows


def test_an_extension_can_be_corrected_and_loses_nothing(tmp_path, calls):
    first = study(tmp_path / "a")
    mistyped = study(tmp_path / "a", speed=[1000, 50])
    with pytest.warns(UserWarning, match="other batches stay"):
        assert study(tmp_path / "a", speed=[1000, 500]).select(speed_kmh=1000) == first.rows
    assert study(tmp_path / "a", speed=[1000, 500, 50]).select(speed_kmh=50) == mistyped.rows[2:]
    assert len(calls()) == 12
    with pytest.raises(ValueError, match="speed includes 1000"):
        study(tmp_path / "a", speed=500)


@pytest.mark.parametrize(
    "change", [{"sionna": "9.9"}, {"sionna-ddsp": "9.9"}, {"source": "edited"}], ids=str
)
def test_other_code_returns_a_study_but_adds_to_it_only_if_told(
    tmp_path, calls, monkeypatch, change
):
    folder, old = tmp_path / "a", provenance.current()
    first = study(folder)
    new = upgrade(monkeypatch, **change)
    with pytest.warns(UserWarning, match="was computed with .* stand as they are"):
        assert study(folder).rows == first.rows
        relabelled = study(folder, receivers={"name": "iterative", "label": "ours"})
        recounted = study(folder, stop={"frames": 8, "min_frames": 4, "bit_errors": 1})
    assert relabelled.rows[0]["receiver"] == "ours" and recounted.rows[0]["frames"] == 4
    assert (recounted.versions, recounted.computed_by) == (old, [old | {"batches": 4}])

    before = {file: file.read_bytes() for file in folder.rglob("*.*")}
    with pytest.raises(ValueError, match=r"not (9\.9|edited).*--mix-versions"):
        study(folder, stop={"frames": 12})
    assert before == {file: file.read_bytes() for file in folder.rglob("*.*")} and len(calls()) == 4
    with pytest.warns(UserWarning, match="will mix"):
        mixed = study(folder, stop={"frames": 12}, mix_versions=True)
    assert mixed.computed_by == [old | {"batches": 4}, new | {"batches": 2}]
    with pytest.raises(ValueError, match="A worker has"):
        pool._run_checked(int, old)


def test_other_packages_are_recorded_for_each_batch(tmp_path, calls, monkeypatch):
    old = study(tmp_path / "a").versions
    new = upgrade(monkeypatch, numpy="9.9")
    results = study(tmp_path / "a", snr=[0, 10, 20])
    assert results.versions == old
    assert results.computed_by == [old | {"batches": 4}, new | {"batches": 2}]


def test_the_digest_follows_the_links_code_alone(tmp_path):
    def digest(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text)
        return provenance.source_digest(tmp_path)

    first = digest("receiver/loop.py", b"rounds = 14\n")
    assert first == digest("receiver/loop.py", b"rounds = 14\r\n") == digest("study/plot.py", b"x")
    assert first != digest("receiver/loop.py", b"rounds = 24\n")


def test_a_study_keeps_its_batch_size_when_the_memory_estimate_changes(
    tmp_path, calls, monkeypatch
):
    first = study(tmp_path / "a")
    for need in (10**9, 10**10):
        monkeypatch.setattr(comparison, "bytes_per_frame", lambda *_, need=need: need)
        assert study(tmp_path / "a").rows == first.rows and len(calls()) == 4


def test_a_later_setting_changes_keys_only_when_it_is_used(monkeypatch):
    @dataclass(frozen=True)
    class Later(LinkSettings):
        novelty: int = 1

    def key(**more):
        links = [(values, replace(Later(**vars(old)), **more)) for values, old in today]
        monkeypatch.setattr(Scenario, "links", lambda self: links)
        return plan.points(scenario)[0].key

    scenario = Scenario(**KEYS)
    today, first = scenario.links(), plan.points(scenario)[0].key
    assert first == key() != key(novelty=2)


def test_the_keys_of_format_1_stand():
    assert [point.key for point in plan.points(Scenario(**FORMAT_1, **identity.FIRST_DECODER))] == [
        "f12d6031a95e1b8ae7f8",
        "91bfcb280305da8ec0e3",
        "22aa079c8fc21c02b941",
        "00343b674998222c936f",
    ]


@pytest.mark.parametrize(("name", "keys"), STORED.items(), ids=list(STORED))
@pytest.mark.filterwarnings("ignore:.*(stand as they are|keeps decoder)")
def test_a_stored_study_is_read_and_returned_whole(tmp_path, calls, name, keys):
    stored, folder = Results(HERE / name), shutil.copytree(HERE / name, tmp_path / "a")
    for file in folder.glob("*.csv"):
        file.unlink()
    for _ in range(2):
        results = run(Scenario(**keys), folder, progress=False)
        assert not calls() and results.rows == stored.rows
        assert (results.versions, results.computed_by) == (stored.versions, stored.computed_by)
        for file in (HERE / name).glob("*.csv"):
            for old, new in zip(table(file), table(folder / file.name), strict=True):
                assert list(new.items())[: len(old)] == list(old.items())


def test_format_1_gets_no_new_batches_and_no_new_settings(tmp_path, calls, monkeypatch):
    folder = shutil.copytree(HERE / "format_1", tmp_path / "a")
    stored = Results(folder)
    upgrade(monkeypatch, **{key: stored.versions[key] for key in ("sionna", "sionna-ddsp")})
    with pytest.warns(UserWarning, match="other code of sionna-ddsp|keeps decoder = 'sionna'"):
        assert run(Scenario(**FORMAT_1), folder).scenario.keys() == stored.scenario.keys()
    with pytest.raises(ValueError, match="other code of sionna-ddsp"):
        run(Scenario(**FORMAT_1 | {"snr": [5, 10, 15]}), folder)


@pytest.mark.parametrize("change", [{"decoder": "layered"}, {"decoder_iterations": 50}], ids=str)
def test_old_batches_never_pass_for_those_of_another_decoder(tmp_path, calls, change):
    folder = shutil.copytree(HERE / "format_1", tmp_path / "a")
    with pytest.raises(ValueError, match="decoder = 'sionna' and decoder_iterations = 20"):
        run(Scenario(**FORMAT_1 | change), folder, mix_versions=True)
    assert Results(folder).rows == Results(HERE / "format_1").rows and not calls()


def test_new_batches_in_format_1_keep_its_decoder(tmp_path, calls, monkeypatch):
    def simulate(settings, *arguments):
        decoders.append((settings.decoder, settings.decoder_iterations))
        return stand_in.simulate(settings, *arguments)

    folder, decoders = shutil.copytree(HERE / "format_1", tmp_path / "a"), []
    monkeypatch.setattr(startup, "simulate", simulate)
    for snr in ([5, 10, 15], [0, 5, 10, 15]):
        with pytest.warns(UserWarning, match="will mix|keeps decoder = 'sionna'"):
            run(Scenario(**FORMAT_1 | {"snr": snr}), folder, progress=False, mix_versions=True)
    assert decoders == [("sionna", 20)] * 8


def test_the_command_stays_in_a_finished_folder_after_an_upgrade(
    tmp_path, calls, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sionna_ddsp.study.figures.save", lambda results: [])
    assert cli.main(["compare"]) == 0
    upgrade(monkeypatch, sionna="9.9")
    assert cli.main(["compare"]) == 0 and not Path("results-2").exists()
    capsys.readouterr()
    assert cli.main(["compare", "--frames", "48"]) == 0 and Path("results-2").exists()
    assert "Trying the next folder: results was computed with sionna" in capsys.readouterr().err
    assert cli.main(["compare", "--frames", "48", "--mix-versions"]) == 0
    assert len(Results("results").computed_by) == 2


@pytest.mark.filterwarnings("ignore:.*(stand as they are|will mix)")
def test_a_receiver_from_format_2_is_followed_from_then_on(tmp_path, calls):
    folder = shutil.copytree(HERE / "format_2_own", tmp_path / "a")
    run(Scenario(**FORMAT_2_OWN), folder, progress=False)
    edited = FORMAT_2_OWN | {"receivers": replace(own_parts.MINE, build=lambda link: None)}
    with pytest.warns(UserWarning, match="'mine' has changed"):
        run(Scenario(**edited), folder, progress=False)
    assert len(calls()) == 1


def places(node, path=()):
    """The path to each value in JSON."""
    items = (
        node.items()
        if isinstance(node, dict)
        else enumerate(node)
        if isinstance(node, list)
        else ()
    )
    for key, value in items:
        yield (*path, key)
        yield from places(value, (*path, key))


@pytest.mark.one_framework
@settings(max_examples=60)
@given(st.data(), st.sampled_from(list(STORED)), st.sampled_from([..., None, "x", -1, 2.5, [], {}]))
@pytest.mark.filterwarnings("ignore")
def test_an_edited_manifest_opens_or_gets_a_clear_error(tmp_path, calls, data, name, value):
    folder = shutil.copytree(HERE / name, tmp_path / "a", dirs_exist_ok=True)
    node = manifest = json.loads((folder / "study.json").read_text())
    *path, last = data.draw(st.sampled_from(list(places(manifest))))
    for key in path:
        node = node[key]
    if value is ...:
        del node[last]
    else:
        node[last] = value
    (folder / "study.json").write_text(json.dumps(manifest))
    try:
        results = Results(folder)
        if results.rows:
            tables.show(results)
            conclusion.sentences(results)
        run(Scenario(**STORED[name]), folder, progress=False)
    except ValueError as error:
        assert str(folder) in str(error)


def test_a_newer_format_is_refused(tmp_path):
    manifest = shutil.copytree(HERE / "format_1", tmp_path / "a") / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 4}))
    with pytest.raises(ValueError, match=r"format 4.*Upgrade"):
        Results(tmp_path / "a")
