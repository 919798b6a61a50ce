from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from sionna_ddsp.link import RECEIVERS, Channel, LinkSettings, ReceiverChoice, comparison
from sionna_ddsp.link.receivers import explain_ignored_key
from sionna_ddsp.settings.effects import check_effects
from sionna_ddsp.settings.keys import FIELDS

SLOT = {"frame": "nr", "resource_blocks": 2}


def check(given, links, receivers=("iterative",), stored=None):
    rule = partial(explain_ignored_key, [RECEIVERS[name] for name in receivers])
    check_effects(given, [LinkSettings(**link) for link in links], rule, stored)


@pytest.mark.parametrize(
    ("key", "values", "link", "receiver", "reason"),
    [
        ("no_error", (0, 10), {"blind": True}, "iterative", "on iterative with blind"),
        ("no_error", (10,), {}, "practical", "on practical"),
        ("max_doppler", (10, 2000), {"blind": True}, "iterative", "on iterative with blind"),
        ("max_delay", (1e-6,), {}, "sionna-ls", "on sionna-ls"),
        ("as_published", (True,), {}, "iterative", "on iterative"),
        ("pdr", (20, 30), {}, "sionna-ls", "on sionna-ls"),
        ("pdr", (20,), SLOT, "iterative", "on a slot with DMRS"),
        ("power_fraction", (0.1,), SLOT, "iterative", "on a slot with DMRS"),
        ("delay_spread", (1e-8,), {"channel": "hst"}, "iterative", "on hst"),
        ("decoder", ("sionna",), {}, "iterative", "without info_bits"),
        ("elevation", (50,), {}, "iterative", "without satellite"),
        ("dmrs_ports", ("apart",), SLOT | {"dmrs_data": True}, "iterative", "with dmrs_data"),
        ("dmrs_ports", ("ascending",), SLOT | {"dmrs_symbols": 0}, "iterative", "without DMRS"),
        ("dmrs_ports", ("apart", "ascending"), SLOT, "iterative", "on a single layer"),
    ],
)
def test_a_key_without_effect_is_refused(key, values, link, receiver, reason):
    with pytest.raises(ValueError, match=f"^{key} = {values[0]}.* has no effect {reason}"):
        check({key: values}, [link], [receiver])


@pytest.mark.filterwarnings("error")
def test_a_key_is_accepted_if_one_link_or_one_receiver_depends_on_it():
    check({"no_error": (0, 10)}, [{}], ["practical", "iterative"])
    check({"no_error": (0, 10)}, [{"blind": True}, {"blind": False}])
    check({"delay_spread": (1e-8,)}, [{"channel": "hst"}, {"channel": "tdl-a"}])
    check({"elevation": (50,)}, [{"channel": Channel("custom", print)}])
    check({"pdr": (20,)}, [{}], ["sionna-ls"])


def test_a_default_value_and_a_stored_study_only_get_a_warning():
    with pytest.warns(UserWarning, match="delay_spread = 3e-07 has no effect"):
        check({"delay_spread": (3e-7,)}, [{"channel": "hst"}])
    with pytest.warns(UserWarning, match="no_error = 0, 10 has no effect"):
        check({"no_error": (0, 10)}, [{}], ["practical"], stored={"no_error": [0.0, 10.0]})


@pytest.mark.one_framework
@pytest.mark.parametrize("name", RECEIVERS)
def test_the_keys_that_a_receiver_is_said_to_ignore_leave_its_result_unchanged(name):
    s = LinkSettings(
        channel="paper", speed=80, fft_size=32, num_ofdm_symbols=8, cyclic_prefix_length=6,
        info_bits=200,
    )  # fmt: skip
    changes = {
        "max_doppler": 3e3,
        "max_delay": 1.5e-6,
        "as_published": True,
        "no_error": 5,
        "pdr": 9,
    }
    ignored = {
        FIELDS[key]: value
        for key, value in changes.items()
        if explain_ignored_key([RECEIVERS[name]], key, s, True)
    }
    assert bool(ignored) != name.startswith(("tm+", "fractional+", "perfect+mmse"))
    if ignored:
        expected, actual = (
            comparison.simulate(link, ReceiverChoice(name), 5.0, 2, 1)["predicted_errors"]
            for link in (s, replace(s, **ignored))
        )
        np.testing.assert_allclose(actual, expected, rtol=1e-3)
