"""Users' channels, impairments, pilots and receivers, and what a receiver is told."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0
from sionna.phy.channel import CIRDataset, gen_single_sector_topology, tr38901
from sionna.phy.ofdm import PilotPattern

import sionna_ddsp as ddsp
from sionna_ddsp.backend import compat, ops
from sionna_ddsp.link import (
    RECEIVERS,
    Channel,
    Impairment,
    Link,
    LinkSettings,
    Receiver,
    ReceiverChoice,
    comparison,
)
from sionna_ddsp.link.comparison import simulate
from sionna_ddsp.settings import modules

SMALL = LinkSettings(
    fft_size=32, num_ofdm_symbols=8, cyclic_prefix_length=5, speed=30.0, pdr_db=22, channel="paper"
)
BOUND = ReceiverChoice("perfect+ici", {"num_iter": 1})
NOBODY = Receiver("nobody", lambda link: None)
once = pytest.mark.one_framework


def tdl(s, speed=100.0):
    antennas = {"num_rx_ant": s.num_rx_ant, "num_tx_ant": s.num_streams_per_tx}
    return tr38901.TDL("A", 1e-7, 5.9e9, min_speed=speed, max_speed=speed, **antennas)


def guess(link):
    """A receiver that returns zeros, as NumPy."""
    count = int(link.resource_grid.num_data_symbols) * link.settings.num_bits_per_symbol
    return lambda y, no: (np.zeros((len(y), 1, 1, count)), None)


@pytest.mark.parametrize("users", [1, pytest.param(2, marks=once)])
def test_a_users_tdl_gives_the_frames_of_the_named_one(users):
    named = replace(SMALL, channel="tdl-a", delay_spread=1e-7, speed=100.0, num_tx=users)
    own = replace(SMALL, channel=Channel("mine", tdl), num_tx=users)
    found, expected = (simulate(s, BOUND, 8.0, 3, seed=1) for s in (own, named))
    np.testing.assert_allclose(found["predicted_errors"], expected["predicted_errors"], rtol=1e-3)


@once
def test_the_window_and_the_covariances_of_a_model_that_hides_its_speed_are_measured():
    hidden = Channel("hidden", lambda s: tdl(s).__call__)
    link = Link(replace(SMALL, channel=hidden, normalize_channel=False), NOBODY)
    doppler = 100 * 5.9e9 / 3e8
    assert 0.95 * doppler < link.grid.max_doppler < 1.3 * doppler
    assert link.settings.channel_delay == pytest.approx(9.6586e-7)
    lags = np.arange(8) * SMALL.symbol_duration
    found = link.statistics.time[0].real / link.statistics.power
    np.testing.assert_allclose(found, j0(2 * np.pi * doppler * lags), atol=0.1)


@pytest.mark.filterwarnings("ignore:The channel has delays")
@once
@pytest.mark.parametrize("drops", [0, 3])
def test_umi_serves_any_batch_size_with_or_without_a_topology(drops):
    def umi(s):
        array = tr38901.AntennaArray(1, 1, "single", "V", "omni", s.carrier_frequency)
        model = tr38901.UMi(s.carrier_frequency, "low", array, array, "uplink")
        if drops:
            model.set_topology(*gen_single_sector_topology(drops, 1, "umi"))
        return model

    s = replace(SMALL, channel=Channel("umi", umi))
    if not drops:
        assert Link(s, NOBODY).grid.max_doppler == pytest.approx(30 * 5.9e9 / 3e8, rel=0.01)
    first, _, again = (simulate(s, BOUND, 10.0, count, seed=1) for count in (5, 2, 5))
    np.testing.assert_equal(first, again)
    np.testing.assert_allclose(first["channel_energy"], 256, rtol=0.02)
    assert len(set(first["predicted_errors"])) == 5


def build_indoor_model(s, name):
    array = tr38901.AntennaArray(1, 1, "single", "V", "omni", s.carrier_frequency)
    return getattr(tr38901, name)(s.carrier_frequency, array, array, "uplink")


@pytest.mark.skipif(not hasattr(tr38901, "InH"), reason="Sionna 1.2 has no indoor models")
def test_inh_without_a_topology_gets_users_at_the_links_speed():
    channel = Channel("office", lambda s: build_indoor_model(s, "InH"))
    s = replace(SMALL, channel=channel, num_tx=2)
    assert Link(s, NOBODY).settings.channel_doppler == pytest.approx(30 * 5.9e9 / 3e8, rel=0.01)
    first, second = (simulate(s, BOUND, 10.0, 3, seed=1) for _ in range(2))
    np.testing.assert_equal(first, second)
    np.testing.assert_allclose(first["channel_energy"], 2 * 256, rtol=0.02)
    assert len(set(first["predicted_errors"])) == 3


@pytest.mark.skipif(not hasattr(tr38901, "InF"), reason="Sionna 1.2 has no indoor models")
def test_another_system_level_model_without_a_topology_is_refused():
    channel = Channel("factory", lambda s: build_indoor_model(s, "InF"))
    with pytest.raises(ValueError, match=r"'factory'.*InF has no topology.*set_topology"):
        Link(replace(SMALL, channel=channel), NOBODY)


def dataset(steps, antennas=1):
    """Two examples of two paths, sampled once a symbol."""
    gain, delay = np.array([[1, 0.5j], [0.3, -1]]), np.array([[0, 1e-6], [0, 3e-6]])
    doppler = np.array([[2e3, -900], [100, 3e3]]) * (steps > 1)
    a = gain[..., None] * np.exp(2j * np.pi * doppler[..., None] * np.arange(steps) * 37 / 96e4)

    def examples():
        for own, tau in zip(a.astype(np.complex64), delay.astype(np.float32), strict=True):
            yield np.tile(own, (1, antennas, 1, 1, 1, 1)), tau[None, None]

    channel = Channel("traced", lambda s: CIRDataset(examples, 7, 1, antennas, 1, 1, 2, steps))
    return channel, gain, delay, doppler


@pytest.mark.parametrize("steps", [8, pytest.param(1, marks=once)])
def test_a_data_set_of_traced_paths_is_continued_between_its_samples(steps):
    channel, gain, delay, doppler = dataset(steps)
    link = Link(replace(SMALL, channel=channel, normalize_channel=False), NOBODY)
    assert link.grid.max_doppler == pytest.approx(doppler.max(), abs=20)
    h = ops.to_numpy(link.draw(8, 10.0)[2]).squeeze()
    t = link.grid.symbol_starts[:, None, None, None, None] + np.arange(32)[:, None] / 96e4
    f = link.grid.frequencies[:, None, None, None]
    paths = gain[:, None] * np.exp(2j * np.pi * (doppler[:, None] * t - f * delay[:, None]))
    error = abs(h[:, None] - np.moveaxis(paths.sum(-1).mean(-1), 2, 0)).max((2, 3))
    assert error.min(1).max() < 2e-3 and set(error.argmin(1)) == {0, 1}


@once
@pytest.mark.parametrize("more", [{"num_tx": 2}, {"interference": 0}])
def test_a_fixed_channel_is_not_given_to_two_transmitters(more):
    def fixed(batch, steps, rate):
        return np.ones((batch, 1, 1, 1, 1, 1, steps)), np.zeros((batch, 1, 1, 1))

    with pytest.raises(ValueError, match="'fixed' gives its frames in a fixed order"):
        Link(replace(SMALL, channel=Channel("fixed", lambda s: fixed), **more), NOBODY)


@once
def test_a_model_with_random_numbers_of_its_own_is_warned_of():
    def draw(batch, steps, rate, rng=np.random.default_rng()):  # noqa: B008
        return rng.random((batch, 1, 1, 1, 1, 1, 1)).repeat(steps, -1), np.zeros((batch, 1, 1, 1))

    with pytest.warns(UserWarning, match="'own' does not repeat its draws"):
        Link(replace(SMALL, channel=Channel("own", lambda s: draw)), NOBODY)


@pytest.mark.parametrize("side", ["transmitter", "rx"])
def test_a_users_impairment_acts_on_its_side_of_the_noise(side):
    half = Impairment("half", lambda link: lambda x: 0.5j * x, side=side)
    plain, impaired = (Link(replace(SMALL, impairments=parts), NOBODY) for parts in ([], [half]))
    with compat.seeded(1):
        sent, y, h = plain.draw(2, 0.0)
    with compat.seeded(1):
        _, y_half, h_half = impaired.draw(2, 0.0)
    x, y, h, y_half, h_half = (ops.to_numpy(t).squeeze() for t in (sent.x, y, h, y_half, h_half))
    np.testing.assert_allclose(h_half, 0.5j * h, atol=1e-5)
    noise = (y - h * x) * (0.5j if side == "rx" else 1)
    np.testing.assert_allclose(y_half, 0.5j * h * x + noise, atol=0.1)  # but for the ICI


def pattern(s):
    mask = np.zeros((1, 1, s.num_ofdm_symbols, s.num_effective_subcarriers), int)
    mask[..., 1::3, ::2] = 1
    return PilotPattern(mask, np.full((1, 1, mask.sum()), 2, np.complex64))


@pytest.mark.parametrize("given", [pattern, None])
def test_a_receivers_own_pilots_are_sent_and_cost_throughput_but_no_power(given):
    receiver = Receiver("own", guess, pilots=given or pattern(SMALL))
    result = simulate(SMALL, ReceiverChoice(receiver), 10.0, 1, seed=1)
    assert result["bits_per_re"] == 2 * (1 - 3 * 16 / 256)
    power = abs(ops.to_numpy(Link(SMALL, receiver).draw(1, 10.0)[0].x).squeeze()) ** 2
    assert power.mean() == pytest.approx(1) and power[1, 0] == pytest.approx(4 * power[0, 0])


@once
def test_own_pilots_stand_in_for_the_dmrs_of_a_slot():
    s = LinkSettings(frame="nr", resource_blocks=2, mcs=9, channel="tdl-a30", doppler=50.0)
    link = Link(s, replace(RECEIVERS["iterative"], pilots=pattern))
    assert link.frame.num_coded_bits == 2 * (14 * 24 - 5 * 12) and link.dmrs_grid is None
    outcome = link.run(2, 20.0)
    np.testing.assert_array_equal(*map(ops.to_numpy, (outcome.sent.bits, outcome.bits_hat)))


def boom(*_):
    raise KeyError("weights")


def returns(function):
    return lambda _: function


def nan_paths(batch, steps, rate):
    return np.full((batch, 1, 1, 1, 1, 1, steps), np.nan), np.zeros((batch, 1, 1, 1))


LLR = np.zeros((1, 1, 1, 512))


@once
@pytest.mark.parametrize(
    ("part", "message"),
    [
        (
            Receiver("X", boom),
            r"receiver 'X' failed to build \(test_parts.py, line \d+\). KeyError",
        ),
        (Receiver("X", returns(boom)), "receiver 'X' failed on a batch"),
        (Receiver("X", returns(None)), "X built None"),
        (Receiver("X", returns(lambda y, no: LLR)), "X returned a ndarray"),
        (Receiver("X", returns(lambda y, no: (LLR.repeat(2, 0), None))), "X returned LLRs of"),
        (Receiver("X", returns(lambda y, no: (LLR, y))), "X returned an h_hat of shape"),
        (Receiver("X", returns(lambda y, no: (LLR, y[None, None] * np.nan))), "NaN for h_hat"),
        (Receiver("X", guess, pilots=boom), "pilots of the receiver 'X' failed to build"),
        (Receiver("X", guess, pilots=returns(3)), "receiver 'X' are a int"),
        (Receiver("X", guess, pilots=lambda s: pattern(LinkSettings())), "'X' have a mask of"),
        (Channel("X", boom), "channel 'X' failed to build"),
        (Channel("X", returns(None)), "channel 'X' built None"),
        (Channel("X", returns(boom)), "channel 'X' failed on a batch"),
        (Channel("X", returns(lambda *_: (LLR, LLR))), "channel 'X' returned the shapes"),
        (Channel("X", returns(nan_paths)), "channel 'X' returned NaN"),
        (dataset(8, antennas=2)[0], r"'traced' has .* = \(1, 2, 1, 1\)"),
        (dataset(4)[0], "'traced' failed to build.*end before the frame"),
        (Impairment("X", boom), "impairment 'X' failed to build"),
        (Impairment("X", returns(boom)), "impairment 'X' failed on a batch"),
        (Impairment("X", returns(lambda x: x[0])), "impairment 'X' returned the shape"),
        (Impairment("X", returns(lambda x: x / 0), "rx"), "impairment 'X' returned NaN"),
    ],
)
def test_a_failing_part_is_named_in_one_line(part, message):
    receiver = part if isinstance(part, Receiver) else Receiver("fine", guess)
    more = {Channel: {"channel": part}, Impairment: {"impairments": part}}.get(type(part), {})
    with pytest.raises((ValueError, FloatingPointError), match=message) as error:
        simulate(replace(SMALL, **more), ReceiverChoice(receiver), 10.0, 1, seed=1)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Receiver("X", guess, pilots="latice"), "Did you mean 'lattice'"),
        (lambda: Receiver("X", guess, pilots=np.ones(3)), "Give a PilotPattern"),
        (lambda: Receiver("X", guess, needs=["noise"]), "Did you mean 'noise power'"),
        (lambda: Receiver(guess, "X"), "Give the name first"),
        (lambda: Impairment("X", guess, side="both"), "Unknown side"),
        (lambda: Channel("X", tdl, max_delay=300), "between 0 and 0.01 s"),
        (lambda: LinkSettings(channel=tdl), r"Give link.Channel\(name, build\)"),
        (lambda: LinkSettings(impairments="clip"), "Write module:object"),
    ],
)
def test_a_misspelt_part_is_refused_at_once(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@once
@pytest.mark.parametrize("kind", [Receiver, Channel, Impairment])
def test_a_part_that_has_changed_is_built_anew(kind):
    weight = [1.0]

    def build(link):
        now = weight[0]
        if kind is Channel:
            paths = np.full((1, 1, 1, 1, 1, 1), now + 0j), *np.zeros((2, 1, 1, 1, 1))
            return ddsp.PathListChannel(ddsp.Paths(*paths))
        return (lambda x: now * x) if kind is Impairment else lambda y, no: (LLR + now, None)

    part = kind("X", build)
    more = {Channel: {"channel": part}, Impairment: {"impairments": part}}.get(kind, {})
    s, found = replace(SMALL, normalize_channel=False, **more), []
    for weight[0] in 1.0, 0.5:
        comparison.forget_parts()
        result = simulate(s, ReceiverChoice(part) if kind is Receiver else BOUND, 0.0, 1, seed=1)
        found.append((result["predicted_errors"][0], Link(s, NOBODY).statistics.power))
    assert found[1][0] > 1.2 * found[0][0]
    assert found[1][1] / found[0][1] == pytest.approx(1 if kind is Receiver else 0.25)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    (tmp_path / "weights").write_text("a")
    (tmp_path / "my_helper.py").write_text("SIZE = 1\n")
    (tmp_path / "my_parts.py").write_text(
        "from sionna_ddsp import link\nfrom my_helper import SIZE\n"
        "NAME = open('weights').read() + str(SIZE)\n"
        "RX = link.Receiver(NAME, print, files=['weights'])\nCH = link.Channel('ch', print)\n"
    )
    return tmp_path


def test_a_module_is_read_again_when_it_a_helper_or_a_file_has_changed(folder):
    first = ReceiverChoice("my_parts:RX").receiver
    assert (first.name, first.origin) == ("a1", "my_parts:RX")
    assert first.sources == (str(folder / "my_helper.py"), str(folder / "my_parts.py"))
    module = sys.modules["my_parts"]
    assert LinkSettings(channel="my_parts.py:CH").channel.name == "ch"
    assert sys.modules["my_parts"] is module
    (folder / "my_helper.py").write_text("SIZE = 2\n")
    assert ReceiverChoice("my_parts:RX").title == "a2"
    (folder / "weights").write_text("bb")
    assert ReceiverChoice("my_parts:RX").title == "bb2"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("my_prats:RX", "receiver 'my_prats:RX' failed to import. ModuleNotFoundError"),
        ("my_parts:rx", "has no rx. Choose from: RX"),
        ("my_parts:CH", "must be a link.Receiver, but my_parts has a Channel there"),
        ("my_broken:RX", r"failed to import \(my_broken.py, line 2\). ZeroDivisionError"),
    ],
)
def test_a_part_that_cannot_be_imported_is_named(folder, text, message):
    (folder / "my_broken.py").write_text("\n1 / 0\n")
    with pytest.raises(ValueError, match=message):
        modules.load(text, Receiver)


def test_a_blind_receiver_can_read_nothing_of_the_channel():
    seen = []

    def spy(link):
        return lambda y, no: seen.append((link, no)) or guess(link)(y, no)

    s = replace(SMALL, blind=True, cyclic_prefix_length=2, frequency_offset=100.0)
    choice = ReceiverChoice(Receiver("spy", spy))
    simulate(s, choice, 10.0, 1, seed=1)
    ((link, no),) = seen
    assert no is None and choice.told(s) == () and choice.caveat(s) is None
    assert link.grid.max_doppler is None and link.grid.max_delay == pytest.approx(2 / 96e4)
    assert link.settings.fft_size == 32
    hidden = "speed doppler channel window channel_doppler delay_spread frequency_offset evm"
    for owner, names in (link, "statistics ici_power channel frame"), (link.settings, hidden):
        for name in names.split():
            with pytest.raises(ValueError, match=f"{name} is hidden from a receiver"):
                getattr(owner, name)


def test_a_receiver_that_cannot_work_blind_does_not_pass_for_blind():
    blind = replace(SMALL, blind=True)
    told = {name: row.told(blind) for name, row in RECEIVERS.items()}
    assert told["iterative"] == () and "channel" in told["perfect+ici"]
    assert told["sionna-lmmse"] == ("noise power", "Doppler shift", "covariances")
    assert RECEIVERS["iterative"].told(SMALL) == ("noise power", "Doppler shift")
    assert "still told the noise power" in ReceiverChoice("sionna-lmmse").caveat(blind)
    np.testing.assert_equal(*(simulate(s, BOUND, 8.0, 1, seed=1) for s in (blind, SMALL)))
