"""The block that stands in for Sionna's `PUSCHReceiver`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy import Block
from sionna.phy.channel import time_to_ofdm_channel
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import LayerDemapper, LayerMapper, PUSCHTransmitter
from sionna.phy.ofdm import OFDMDemodulator

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.coding.transport import TransportBlock
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.layer import check_shape
from sionna_ddsp.receiver.layer import IterativeReceiver

DECODER_ITERATIONS = 30
_GIVEN_DOPPLER = 0.2  # of the spacing: how fast a channel that is handed in may change


class PUSCHReceiver(Block):
    """Receives what a `PUSCHTransmitter` sends, told neither the noise nor the Doppler shift.

    It has the arguments of Sionna's `PUSCHReceiver`. Where Sionna's has a default part, this one
    runs `IterativeReceiver`, with the transport block's LDPC code in its loop. It has no weights,
    and passes no gradient.

    Args:
        pusch_transmitter: Sionna's, with any users, layers, precoding and DMRS.
        channel_estimator: One of Sionna's, or ``"perfect"`` for the `h` of each call, in place of
            the loop's estimate. A call then needs `no`.
        mimo_detector: One of Sionna's, in place of the loop's LLRs.
        tb_decoder: Sionna's `TBDecoder`, in place of the layered decoder behind the loop.
        return_tb_crc_status: Also return whether each block satisfies its CRC.
        stream_management: Which receiver wants which stream; by default one receiver wants all.
        input_domain: ``"freq"`` or ``"time"``.
        l_min: For the time domain, the first lag of the channel, as for `OFDMDemodulator`.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
        device: With Sionna 2, where it computes; by default Sionna's `config.device`.
        decoder_feedback: Keep the decoder in the loop.
        return_report: Also return the `Report` of `IterativeReceiver`.

    Examples:
        >>> from sionna.phy.channel import AWGN
        >>> from sionna.phy.nr import PUSCHConfig
        >>> transmitter = PUSCHTransmitter(PUSCHConfig())
        >>> x, bits = transmitter(2)
        >>> float(abs(PUSCHReceiver(transmitter)(AWGN()(x, 0.05)) - bits).numpy().max())
        0.0
    """

    def __init__(
        self,
        pusch_transmitter: PUSCHTransmitter,
        channel_estimator: Callable | str | None = None,
        mimo_detector: Callable | None = None,
        tb_decoder: Callable | None = None,
        return_tb_crc_status: bool = False,
        stream_management: StreamManagement | None = None,
        input_domain: str = "freq",
        l_min: int | None = None,
        precision: str | None = None,
        device: str | None = None,
        *,
        decoder_feedback: bool = True,
        return_report: bool = False,
        **kwargs: Any,
    ) -> None:
        placement = compat.get_device_options(compat.check_device(device))
        super().__init__(precision=precision, **placement, **kwargs)
        options = {"precision": self.precision, **placement}
        _check(pusch_transmitter, channel_estimator, input_domain, l_min, return_report)
        tx, rg = pusch_transmitter, pusch_transmitter.resource_grid
        self._channel_estimator, self._mimo_detector = channel_estimator, mimo_detector
        self._return_status, self._return_report = return_tb_crc_status, return_report
        self._precoding = np.array(tx._precoding_matrices) if tx._precoding == "codebook" else None
        self._code, bits = _code_of(tx, self.precision), int(tx._num_bits_per_symbol)
        self._tb_decoder = tb_decoder
        layer_mapper = LayerMapper(int(rg.num_streams_per_tx), **options)
        self._layer_demapper = LayerDemapper(layer_mapper, bits, **options)

        in_time = input_domain == "time"
        self._grid = grid = DDGrid(
            rg,
            max_doppler=None
            if channel_estimator is None
            else _GIVEN_DOPPLER * rg.subcarrier_spacing,
            l_min=(l_min or 0) if in_time else 0,
            stream_management=stream_management,
        )
        self._demodulator = None
        if in_time:
            sizes = grid.fft_size, grid.l_min, grid.cp_length
            self._demodulator = OFDMDemodulator(*sizes, **options)
        version = self._code.version(0) if decoder_feedback else None
        options["return_channel"] = mimo_detector is not None
        with warnings.catch_warnings():
            if channel_estimator is not None:  # then it matters not what the DMRS can resolve
                warnings.filterwarnings("ignore", "The embedded pilots")
            self._loop = IterativeReceiver(grid, bits, version, return_report=True, **options)

    @property
    def resource_grid(self) -> Any:
        """The transmitter's `ResourceGrid`."""
        return self._grid.resource_grid

    @ops.opaque
    def call(self, y: Tensor, no: Tensor | None = None, h: Tensor | None = None) -> Any:
        """Receive a slot.

        Args:
            y: [batch, num_rx, num_rx_ant, num_ofdm_symbols, num_subcarriers], or in the time
                domain [batch, num_rx, num_rx_ant, samples].
            no: The noise power. Unless a `channel_estimator` was given, it is only a hint.
            h: With ``channel_estimator="perfect"``, what `OFDMChannel` or `TimeChannel` returned.

        Returns:
            b_hat: The payloads, [batch, num_tx, tb_size].
            tb_crc_status: With `return_tb_crc_status`, booleans [batch, num_tx].
            report: With `return_report`.
        """
        y, report = self._on_grid(y), None
        no = None if no is None else ops.convert(no, self.precision)
        if self._channel_estimator is None:
            llr, *channel, report = self._loop(y, no)
            if self._mimo_detector is not None:
                noise = report.noise_power + report.interference_power
                llr = self._mimo_detector(y, *channel, noise)
        else:
            llr = (self._mimo_detector or self._loop.detect)(y, *self._given_channel(y, no, h), no)

        if self._tb_decoder is None:
            llr = ops.reshape(llr, [-1, llr.shape[1] * llr.shape[2] * llr.shape[3]])
            bits, passed = self._code.receive(llr, DECODER_ITERATIONS)
        else:
            bits, passed = self._tb_decoder(self._layer_demapper(llr))
        extras = [passed] * self._return_status + [report] * self._return_report
        return (bits, *extras) if extras else bits

    def _on_grid(self, y: Tensor) -> Tensor:
        y, grid = ops.convert(y, self.precision), self._grid
        if self._demodulator is None:
            if len(y.shape) == 4:
                raise ValueError(
                    f"y has shape {list(y.shape)}, as samples have. For those, build the receiver "
                    "with input_domain='time' and the channel's l_min."
                )
            return y
        check_shape("y", y, dict.fromkeys(["batch", "num_rx", "num_rx_ant", "samples"]), True)
        length = grid.num_symbols * (grid.fft_size + grid.cp_length)
        if y.shape[-1] < length:
            raise ValueError(f"y has {y.shape[-1]} samples, but the slot has {length}. Pass all.")
        return self._demodulator(y[..., :length])

    def _given_channel(self, y: Tensor, no: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """The channel of each layer and its error, from the user's `channel_estimator`."""
        if no is None:
            raise ValueError("With a channel_estimator, the receiver needs no: call it as (y, no).")
        if callable(self._channel_estimator):
            return self._channel_estimator(y, no)
        if h is None:
            raise ValueError(
                "channel_estimator='perfect' needs the channel: call it as (y, no, h)."
            )
        h = ops.convert(h, self.precision)
        if self._demodulator is not None:
            h = time_to_ofdm_channel(h, self.resource_grid, self._grid.l_min)
            h = h[..., : self._grid.num_symbols, :]
        if self._precoding is not None:
            h = ops.einsum("bratpnm,tpl->bratlnm", h, ops.const(self._precoding, h))
        return h, ops.const(0.0, h)


def _code_of(tx: PUSCHTransmitter, precision: str) -> TransportBlock:
    """The transmitter's code. Sionna chooses its base graph by a rule of its own."""
    rg, encoder = tx.resource_grid, tx._tb_encoder
    shape = rg.num_tx, rg.num_streams_per_tx, rg.num_data_symbols, tx._num_bits_per_symbol
    users, layers, symbols, bits = map(int, shape)
    return TransportBlock(
        int(encoder.tb_size),
        float(tx._target_coderate),
        (users, layers, symbols, bits),
        list(zip(tx._n_rnti, tx._n_id, strict=True)),
        "bg1" if encoder.ldpc_encoder.k_ldpc == 22 * encoder.ldpc_encoder.z else "bg2",
        precision,
    )


def _check(tx: Any, estimator: Any, domain: str, l_min: int | None, report: bool) -> None:
    if not isinstance(tx, PUSCHTransmitter):
        raise TypeError(
            f"pusch_transmitter is a {type(tx).__name__}: pass Sionna's PUSCHTransmitter."
        )
    if not (estimator is None or callable(estimator) or estimator == "perfect"):
        raise ValueError(
            f"channel_estimator={estimator!r} is unknown: pass an estimator, 'perfect' or None."
        )
    if domain not in ("freq", "time"):
        raise ValueError(f"input_domain={domain!r} is unknown: use 'freq' or 'time'.")
    if domain == "time" and l_min is None:
        raise ValueError(
            "input_domain='time' needs l_min: that of TimeChannel, or 0 without a channel."
        )
    if report and estimator is not None:
        raise ValueError(
            "return_report=True reports on the loop's own estimate. Leave out channel_estimator."
        )
