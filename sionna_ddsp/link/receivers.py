"""The one table of named receivers.

To add a receiver, write a function that builds it and give it a row in `RECEIVERS`. No framework
is loaded until a receiver is built, so that names and options can be checked at once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import sionna_ddsp as ddsp
from sionna_ddsp.link import baselines
from sionna_ddsp.link.protocol import COVARIANCES, DOPPLER, NOISE, LinkView, Receive
from sionna_ddsp.link.protocol import Receiver as Receiver
from sionna_ddsp.settings.link import LinkSettings


def _chain(link: LinkView, estimator: Any, equalizer: Any) -> Receive:
    """Estimate, equalize, demap. As published, the equalizer is given the paths as if exact."""
    exact = link.settings.as_published and hasattr(estimator, "paths")

    def receive(y: Any, no: Any) -> tuple[Any, Any]:
        known, err_var = (estimator.paths(y, no), 0.0) if exact else estimator(y, no)
        h_hat = _response(estimator, known) if exact else known
        return link.demapper(*equalizer(y, known, err_var, no)), h_hat

    return receive


def _response(estimator: Any, paths: Any) -> Any:
    """The `h_hat` of a published estimator that has found these paths, without a second search."""
    from sionna_ddsp.core.operator import fold_paths, path_terms

    grid, at_start = estimator.grid, isinstance(estimator, ddsp.ThresholdEstimator)
    window = None if at_start else np.ones((1, grid.fft_size))
    return grid.layout.unfold_channel(path_terms(grid, fold_paths(paths), window)[0], 1)


def _paper_layer(link: LinkView, name: str, **options: Any) -> Any:
    return getattr(ddsp, name)(link.grid, as_published=link.settings.as_published, **options)


def _given(**options: Any) -> dict[str, Any]:
    """Drop the options left at None, so that each layer's own default holds."""
    return {key: value for key, value in options.items() if value is not None}


def _tm_single_tap(link: LinkView) -> Receive:
    estimator = _paper_layer(link, "ThresholdEstimator")
    return _chain(link, estimator, _paper_layer(link, "SingleTapEqualizer"))


def _tm_mmse(link: LinkView) -> Receive:
    estimator = _paper_layer(link, "ThresholdEstimator")
    return _chain(link, estimator, _paper_layer(link, "FullMMSEEqualizer"))


def _fractional(link: LinkView, max_paths: int | None) -> Any:
    return _paper_layer(link, "FractionalDDEstimator", **_given(max_paths=max_paths))


def _fractional_mmse(link: LinkView, *, max_paths: int | None = None) -> Receive:
    return _chain(link, _fractional(link, max_paths), _paper_layer(link, "FullMMSEEqualizer"))


def _fractional_imfc(
    link: LinkView,
    *,
    max_paths: int | None = None,
    num_iter: int | None = None,
    step_size: float | None = None,
) -> Receive:
    options = _given(num_iter=num_iter, step_size=step_size)
    return _chain(
        link, _fractional(link, max_paths), _paper_layer(link, "IMFCEqualizer", **options)
    )


def _fractional_cg(
    link: LinkView, *, max_paths: int | None = None, num_iter: int | None = None
) -> Receive:
    equalizer = ddsp.CGEqualizer(link.grid, **_given(num_iter=num_iter))
    return _chain(link, _fractional(link, max_paths), equalizer)


def _loop(link: LinkView, decoder: Any, num_iter: int | None) -> Receive:
    layer = ddsp.IterativeReceiver(
        link.grid,
        link.settings.num_bits_per_symbol,
        decoder=decoder,
        return_channel=True,
        **_given(num_iter=num_iter),
    )
    return lambda y, no: layer(y, no)[:2]


def _iterative(link: LinkView, *, num_iter: int | None = None) -> Receive:
    return _loop(link, None, num_iter)


def _iterative_decoder(link: LinkView, *, num_iter: int | None = None) -> Receive:
    return _loop(link, link.soft_decoder(), num_iter)


def _perfect_mmse(link: LinkView) -> Receive:
    equalizer = _paper_layer(link, "FullMMSEEqualizer")
    return lambda y, no, h: (link.demapper(*equalizer(y, h, 0.0, no)), h)


def _detector(link: LinkView, num_iter: int | None) -> Any:
    bits = link.settings.num_bits_per_symbol
    return ddsp.ICIDetector(link.grid, bits, **_given(num_iter=num_iter))


def _perfect_ici(link: LinkView, *, num_iter: int | None = None) -> Receive:
    detector = _detector(link, num_iter)
    return lambda y, no, h: (detector(y, h, 0.0, no), h)


def _perfect_decoder(link: LinkView, *, num_iter: int | None = None) -> Receive:
    bits, decoder = link.settings.num_bits_per_symbol, link.soft_decoder()
    layer = ddsp.IterativeReceiver(link.grid, bits, decoder, **_given(num_iter=num_iter))
    return lambda y, no, h: (layer.detect(y, h, 0.0, no), h)


def _ep_single_tap(link: LinkView) -> Receive:
    estimator = baselines.ls_estimator(link, with_ici=False)
    return _chain(link, estimator, _paper_layer(link, "SingleTapEqualizer"))


def _sionna_equalizer(link: LinkView) -> Callable:
    equalizer, despreader = baselines.lmmse_equalizer(link), ddsp.Despreader(link.grid)
    if link.grid.waveform == "ofdm":
        return equalizer
    return lambda *inputs: despreader(*equalizer(*inputs))


def _sionna_ls(link: LinkView) -> Receive:
    return _chain(link, baselines.ls_estimator(link), _sionna_equalizer(link))


def _sionna_lmmse(link: LinkView, *, order: str | None = None) -> Receive:
    return _chain(link, baselines.lmmse_estimator(link, order), _sionna_equalizer(link))


def _sionna_lmmse_ici(
    link: LinkView, *, order: str | None = None, num_iter: int | None = None
) -> Receive:
    estimator, detector = baselines.lmmse_estimator(link, order), _detector(link, num_iter)
    isi = link.ici_power * link.statistics.isi_share  # which the detector does not cancel

    def receive(y: Any, no: Any) -> tuple[Any, Any]:
        h_hat, err_var = estimator(y, no)
        return detector(y, h_hat, err_var, no + isi), h_hat

    return receive


def _sionna_idd(
    link: LinkView, *, order: str | None = None, num_iter: int | None = None
) -> Receive:
    estimator = baselines.lmmse_estimator(link, order)
    detector = baselines.DetectorWithDecoder(link, **_given(num_iter=num_iter))

    def receive(y: Any, no: Any) -> tuple[Any, Any]:
        h_hat, err_var = estimator(y, no)
        return detector(y, h_hat, err_var, no), h_hat

    return receive


def _practical(link: LinkView) -> Receive:
    bits, waveform = link.settings.num_bits_per_symbol, link.grid.waveform
    receiver = baselines.PracticalReceiver(link.resource_grid, bits, waveform)
    return lambda y, no: receiver(y)[:2]


# Kinds of receiver, by their side information.
_given_hints = partial(Receiver, hints=(NOISE, DOPPLER))
_given_noise = partial(Receiver, needs=(NOISE, DOPPLER), hints=())
_given_covariances = partial(Receiver, needs=(NOISE, DOPPLER, COVARIANCES))
_given_channel = partial(_given_noise, perfect_csi=True)
_tm = partial(_given_noise, min_dmrs=None)  # it needs a pilot whose bins are orthogonal
_two_dmrs = partial(_given_noise, min_dmrs=2)

# fmt: off
_ROWS = (
    _tm("tm+single-tap", _tm_single_tap, "Threshold estimate, single-tap equalizer"),
    _tm("tm+mmse", _tm_mmse, "Threshold estimate, dense MMSE equalizer", dense=True),
    _two_dmrs("fractional+mmse", _fractional_mmse, "Fractional estimate, dense MMSE equalizer",
        dense=True),
    _two_dmrs("fractional+imfc", _fractional_imfc, "Fractional estimate, IMFC equalizer"),
    _two_dmrs("fractional+cg", _fractional_cg, "Fractional estimate, MMSE by conjugate gradients"),
    _given_hints("iterative", _iterative,
        "Estimates and detects in turns, with the soft data as pilots"),
    _given_hints("iterative+decoder", _iterative_decoder,
        "The same, with feedback from the LDPC decoder", needs_code=True),
    _given_channel("perfect+mmse", _perfect_mmse, "The true channel, dense MMSE equalizer",
        dense=True),
    _given_channel("perfect+ici", _perfect_ici, "The true channel, ICI detector"),
    _given_channel("perfect+decoder", _perfect_decoder,
        "The true channel, with feedback from the LDPC decoder", needs_code=True),
    _given_noise("ep+single-tap", _ep_single_tap,
        "The paper's embedded pilots, linear interpolation, single-tap equalizer", "lattice-paper"),
    _given_covariances("sionna-ls", _sionna_ls,
        "Sionna's LS estimate, linear interpolation and LMMSE equalizer", "lattice-linear"),
    _given_covariances("sionna-lmmse", _sionna_lmmse,
        "Sionna's LMMSE interpolation with the true covariances, and LMMSE equalizer", "lattice"),
    _given_covariances("sionna-lmmse+ici", _sionna_lmmse_ici,
        "Sionna's LMMSE interpolation with the true covariances, and our ICI detector",
        "lattice-ici"),
    _given_covariances("sionna-idd", _sionna_idd,
        "Sionna's LMMSE interpolation, and its MMSE-PIC detector in a loop with the LDPC decoder",
        "lattice", needs_code=True, only_ofdm=True),
    Receiver("practical", _practical,
        "What a base station does, told nothing: measured offsets, Wiener filters and MMSE-IRC",
        "lattice-blind", hints=()),
)
# fmt: on
RECEIVERS: dict[str, Receiver] = {row.name: row for row in _ROWS}

_PAPER_PREFIXES = ("tm+", "fractional+", "ep+", "perfect+mmse")
_WINDOWLESS_PILOTS = ("lattice", "lattice-linear", "lattice-blind")


def explain_ignored_key(
    receivers: Sequence[Receiver], key: str, settings: LinkSettings, is_swept: bool
) -> str | None:
    """Why all `receivers` ignore a `key` of this link, as the end of a sentence; else None."""
    for receiver in receivers:
        is_named = RECEIVERS.get(receiver.name) == receiver  # a user's may read any setting
        ignores_window = is_named and receiver.pilots in _WINDOWLESS_PILOTS
        # A single value for the pilot is harmless: it keeps one scenario for all receivers.
        ignores_pilot = is_swept and receiver.pilots != "superimposed" and settings.frame == "grid"
        is_ignored = dict.fromkeys(("pilot", "pdr", "power_fraction"), ignores_pilot) | {
            "no_error": NOISE not in receiver.told(settings),
            "max_doppler": ignores_window or DOPPLER not in receiver.told(settings),
            "max_delay": ignores_window,
            "as_published": is_named and not receiver.name.startswith(_PAPER_PREFIXES),
        }
        if not is_ignored.get(key):
            return None
    receiver_names = ", ".join(dict.fromkeys(receiver.name for receiver in receivers))
    return f"on {receiver_names}{' with blind' * settings.blind}"
