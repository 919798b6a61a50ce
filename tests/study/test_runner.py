import errno
import itertools
import json
import os
import signal
import sys
import time
import warnings
from contextlib import suppress
from functools import partial

import pytest
from study import stand_in

from sionna_ddsp import backend
from sionna_ddsp.link import Receiver
from sionna_ddsp.study import Results, Scenario, pool, run, startup, store, threads

KEYS = {"snr": [0, 10], "receivers": ["iterative", "sionna-ls"], "batch_size": 4}
SLOW = """
snr = [0, 10, 20]
receivers = ["iterative", "sionna-ls"]
batch_size = 2
stop = { frames = 60, min_frames = 6, block_errors = 10 }
"""
posix = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


def table(folder, frames=10, stop=None, **keys):
    run(Scenario(**KEYS | keys, stop={"frames": frames} | (stop or {})), folder, progress=False)
    return (folder / "results.csv").read_text()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def slow(tmp_path, calls):
    """A scenario file, and the table that an undisturbed run of it gives."""
    file = tmp_path / "slow.toml"
    file.write_text(SLOW)
    run(file, tmp_path / "reference", progress=False)
    (tmp_path / "calls.log").write_text("")
    return file, (tmp_path / "reference/results.csv").read_text()


def test_the_seed_decides_and_all_points_share_their_draws(tmp_path, calls):
    first = table(tmp_path / "a")
    assert len(calls()) == 12 and len({call[-1] for call in calls()}) == 3
    assert first == table(tmp_path / "b") != table(tmp_path / "c", seed=2)
    assert [row["frames"] for row in Results(tmp_path / "a").rows] == [10] * 4


def test_more_frames_and_points_add_only_what_is_missing(tmp_path, calls):
    more = {"snr": [0, 5, 10], "speed": [500, 1000], "receivers": [*KEYS["receivers"], "tm+mmse"]}
    assert table(tmp_path / "a") == table(tmp_path / "a")
    assert len(calls()) == 12
    grown = table(tmp_path / "a", 20, **more)
    assert len(calls()) == len({tuple(call) for call in calls()}) == 3 * 2 * 3 * 5
    assert grown == table(tmp_path / "b", 20, **more)


def test_fewer_frames_lose_nothing(tmp_path, calls):
    full = table(tmp_path / "a")
    with pytest.warns(UserWarning, match="other batches stay"):
        assert table(tmp_path / "a", 5) != full
    assert table(tmp_path / "a") == full and len(calls()) == 12


@pytest.mark.parametrize(
    ("rule", "value", "met"),
    [
        ("bit_errors", 5000, lambda row: row["bit_errors"] >= 5000),
        ("block_errors", 30, lambda row: row["block_errors"] >= 30),
        ("relative_width", 0.5, lambda row: row["ber_high"] - row["ber_low"] <= 0.5 * row["ber"]),
        (
            "throughput_width",
            0.3,
            lambda row: row["throughput_high"] - row["throughput_low"] <= 0.3,
        ),
    ],
)
def test_a_point_ends_with_the_first_batch_that_meets_its_rule(tmp_path, calls, rule, value, met):
    keys = {"snr": 10, "receivers": "iterative"}
    table(tmp_path / "a", 10_000, {rule: value, "min_frames": 8}, **keys)
    (row,) = Results(tmp_path / "a").rows
    assert met(row) and row["stopped_by"] == rule and row["frames"] == 4 * len(calls())
    table(tmp_path / "b", row["frames"] - 4, **keys)
    assert not met(Results(tmp_path / "b").rows[0])


@pytest.mark.parametrize(
    ("stop", "expected"),
    [
        ({"min_frames": 400}, (400, "frames")),
        ({"min_frames": 400, "block_errors": 100}, (400, "block_errors")),
        ({"block_errors": 100}, (112, "block_errors")),
    ],
    ids=str,
)
def test_rules_apply_without_a_frame_limit(tmp_path, calls, stop, expected):
    scenario = Scenario(snr=-10, receivers="iterative", stop=stop)
    (row,) = run(scenario, tmp_path / "a", progress=False).rows
    assert (row["frames"], row["stopped_by"]) == expected


def test_a_receiver_may_have_its_own_rule(tmp_path, calls):
    table(tmp_path / "a", receivers=["iterative", {"name": "sionna-ls", "stop": {"frames": 30}}])
    assert [row["frames"] for row in Results(tmp_path / "a").rows] == [10, 10, 30, 30]


def test_many_links_are_spread_over_fresh_processes(tmp_path, calls, monkeypatch):
    keys = {"speed": "10:150:10", "receivers": "iterative"}
    monkeypatch.setattr(backend, "framework", lambda: "tensorflow")
    renewed = table(tmp_path / "a", **keys)
    speeds = {
        pid: {c[3] for c in group} for pid, group in itertools.groupby(calls(), lambda c: c[0])
    }
    assert [len(own) for own in speeds.values()] == [12, 3] and str(os.getpid()) not in speeds
    monkeypatch.setattr(pool, "LINKS_PER_PROCESS", 15)
    assert renewed == table(tmp_path / "b", **keys) and calls()[-1][0] == str(os.getpid())


def test_a_worker_returns_warnings_and_errors_and_is_replaced_if_it_dies(tmp_path):
    def run_call(call):
        workers.submit(None, call, None)
        return workers.take()[1]

    def crash_once():
        if not (tmp_path / "crashed").exists():
            (tmp_path / "crashed").touch()
            os._exit(1)
        return os.getpid()

    with pool.open_pool(1, None, False) as workers:
        with pytest.warns(UserWarning, match="careful"):
            run_call(partial(warnings.warn, "careful"))
        with pytest.warns(UserWarning, match="first"), pytest.raises(ValueError, match="then"):
            run_call(
                partial(exec, "import warnings as w; w.warn('first'); raise ValueError('then')")
            )
        first_pid = run_call(os.getpid)
        second_pid = run_call(crash_once)
        os.kill(second_pid, signal.SIGTERM)  # while it is idle
        assert len({first_pid, second_pid, run_call(os.getpid)}) == 3
        with pytest.raises(OSError, match="died"):
            run_call(partial(os._exit, 1))


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_workers_end_with_their_caller(tmp_path, calls, spawn, slow, name):
    (file, reference), directory = slow, tmp_path / "a"
    process = spawn("-m", "study.stand_in", "run", file, "--out", directory, "--workers", 2)
    wait_for(lambda: len({call[0] for call in calls()}) == 2)
    process.send_signal(getattr(signal, name))
    if name == "SIGINT":  # A terminal sends it to the workers too.
        for pid in {call[0] for call in calls()}:
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGINT)
    message = process.communicate(timeout=60)[1].decode()  # Each worker holds the pipe open.
    if name == "SIGINT":
        assert process.returncode == 130 and "goes on" in message and "Traceback" not in message
    run(file, directory, progress=False)
    assert (directory / "results.csv").read_text() == reference


def test_each_link_is_visited_once(tmp_path, calls):
    table(tmp_path / "a", fft_size=[64, 128], speed=[100, 200], pdr=[20, 30])
    visits = [link for link, _ in itertools.groupby(tuple(call[1:4]) for call in calls())]
    assert len(visits) == len(set(visits)) == 8


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"speed": 500}, "speed includes 1000"),
        ({"snr": 0}, "snr includes 10"),
        ({"receivers": "iterative"}, "'sionna-ls' is missing"),
        ({"batch_size": 2}, "batch_size was 4"),
    ],
)
def test_a_different_scenario_is_refused(tmp_path, calls, change, reason):
    folder = tmp_path / "a"
    table(folder)
    before = {file: file.read_bytes() for file in folder.rglob("*.*")}
    with pytest.raises(ValueError, match=f"different scenario: .*{reason}"):
        table(folder, **change)
    assert before == {file: file.read_bytes() for file in folder.rglob("*.*")}
    results = run(Scenario(**KEYS | change), folder, overwrite=True, progress=False)
    assert len(list(folder.glob("batches/*"))) == len(results.rows)


def test_an_edited_receiver_is_not_served_old_frames(tmp_path, calls):
    def first(link):
        return 1

    def second(link):
        return 2

    table(tmp_path / "a", receivers=[Receiver("mine", first)])
    table(tmp_path / "a", receivers=[Receiver("mine", first)])
    with pytest.warns(UserWarning, match="'mine' has changed"):
        table(tmp_path / "a", receivers=[Receiver("mine", second)])
    assert len(calls()) == 12


def test_other_peoples_files_are_left_alone(tmp_path, calls):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match="belongs to no study"):
        table(tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_a_full_disk_costs_one_batch(tmp_path, calls, monkeypatch):
    append = store.append

    def fill_up(folder, key, index, batch):
        append(folder, key, index, batch)
        if len(calls()) == 5:
            file = folder / "batches" / f"{key}.txt"
            file.write_bytes(file.read_bytes()[:-20])
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(store, "append", fill_up)
    with pytest.raises(OSError, match="No space"):
        table(tmp_path / "a")
    assert [row["stopped_by"] for row in Results(tmp_path / "a").rows] == ["frames", "unfinished"]
    resumed = table(tmp_path / "a")
    assert len(calls()) == 13
    assert resumed == table(tmp_path / "b")


def test_a_damaged_batch_is_computed_again(tmp_path, calls):
    good = table(tmp_path / "a")
    file = next((tmp_path / "a/batches").iterdir())
    file.write_text(file.read_text().replace("1000.0", "9000.0", 1))
    assert table(tmp_path / "a") == good and len(calls()) == 13


def test_a_batch_that_is_not_finite_is_not_stored(tmp_path, calls, monkeypatch):
    def broken(*arguments):
        return stand_in.simulate(*arguments) | {"predicted_errors": [float("nan")] * 4}

    monkeypatch.setattr(startup, "simulate", broken)
    with pytest.raises(ValueError, match=r"iterative .*NaN"):
        table(tmp_path / "a")
    assert not Results(tmp_path / "a").rows


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_stopped_process_is_resumed(tmp_path, calls, spawn, slow, name):
    (file, reference), folder = slow, tmp_path / "a"
    process = spawn("-m", "study.stand_in", "run", file, "--out", folder)
    wait_for(lambda: len(calls()) >= 8)
    process.send_signal(signal.SIGSTOP)
    with pytest.raises(ValueError, match="Another process"):
        run(file, folder, overwrite=True)
    process.send_signal(getattr(signal, name))
    process.send_signal(signal.SIGCONT)
    message = process.communicate()[1].decode()
    if name == "SIGINT":
        assert process.returncode == 130 and "goes on" in message and "Traceback" not in message
    assert 0 < len(Results(folder).rows) < 6
    run(file, folder, progress=False)
    assert (folder / "results.csv").read_text() == reference
    assert len(calls()) <= len({tuple(call[1:]) for call in calls()}) + 1


def test_local_workers_give_the_same_table(tmp_path, calls, slow, monkeypatch):
    file, reference = slow
    monkeypatch.setenv("STAND_IN_SECONDS", "0.01")
    run(file, tmp_path / "a", workers=2, progress=False)
    assert (tmp_path / "a/results.csv").read_text() == reference
    assert len({call[0] for call in calls()}) == 2


def test_workers_get_the_users_threads_or_a_share_of_the_frameworks(monkeypatch):
    from sionna_ddsp.backend import ops

    for name in threads.VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(ops, "num_threads", lambda: 7)
    assert set(threads.environment(2).values()) == {"3"}

    monkeypatch.setenv("MKL_NUM_THREADS", "5")
    monkeypatch.setenv("TF_NUM_INTRAOP_THREADS", "2")
    before = dict(os.environ)
    with pool.open_pool(1, None, False) as workers:
        workers.submit(None, lambda: [os.environ[name] for name in threads.VARIABLES], None)
        assert workers.take()[1] == ["5", "5", "5", "2", "5"]
    assert dict(os.environ) == before


def test_workers_build_a_receiver_once_and_pass_on_its_warnings(tmp_path, calls, monkeypatch):
    def simulate(settings, choice, *arguments):
        # Like the links, which are kept under their receiver.
        if choice.receiver not in vars(stand_in).setdefault("built", set()):
            stand_in.built.add(choice.receiver)
            choice.receiver.build(None)
        warnings.warn("in every batch", RuntimeWarning, stacklevel=1)
        return stand_in.simulate(settings, choice, *arguments)

    def build(link):
        with (tmp_path / "builds").open("a") as stream:
            print(os.getpid(), file=stream)

    monkeypatch.setattr(startup, "simulate", simulate)
    scenario = Scenario(receivers=[Receiver("mine", build)], batch_size=2, target_bler=0.5,
                        stop={"snr_width": 3})  # fmt: skip
    with pytest.warns(RuntimeWarning, match="in every batch") as caught:
        spread = run(scenario, tmp_path / "a", workers=2, progress=False)
    builds = (tmp_path / "builds").read_text().split()
    assert len(builds) == len(set(builds)) <= 2 and len(calls()) > 16
    assert [str(note.message) for note in caught].count("in every batch") == 1

    # A search gives the same numbers with any number of workers.
    monkeypatch.setattr(startup, "simulate", stand_in.simulate)
    alone = run(scenario, tmp_path / "b", progress=False)
    assert (spread.required_snr, spread.rows) == (alone.required_snr, alone.rows)


@posix
def test_a_scheduler_survives_a_killed_worker(tmp_path, calls, spawn, slow):
    (file, reference), contact = slow, tmp_path / "scheduler.json"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    spawn("-m", "distributed.cli.dask_scheduler", *local, "--port", 0, "--scheduler-file", contact)
    wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
    address = json.loads(contact.read_text())["address"]
    worker = ("-m", "distributed.cli.dask_worker", address, *local, "--no-nanny", "--nthreads", 2)
    victim = spawn(*worker)
    client = spawn(
        "-m", "study.stand_in", "run", file, "--out", tmp_path / "a", "--scheduler", address
    )
    wait_for(lambda: len(calls()) >= 4)
    # Frozen, it holds its batches until the other worker has joined.
    victim.send_signal(signal.SIGSTOP)
    survivor = spawn(*worker)
    assert any(b"Registered to" in line for line in survivor.stderr)
    victim.kill()
    assert client.wait(120) == 0
    assert (tmp_path / "a/results.csv").read_text() == reference
    assert {int(call[0]) for call in calls()} == {victim.pid, survivor.pid}
