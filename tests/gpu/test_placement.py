"""What keeps the code fast and correct on a GPU, checked without one."""

import numpy as np
import pytest
from sionna.phy import config, nr
from sionna.phy.fec.ldpc import LDPC5GEncoder

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops
from sionna_ddsp.coding.transport import TransportBlock

if ops.NAME != "torch":
    pytest.skip("TensorFlow places tensors itself", allow_module_level=True)

import torch

from experiments.benchmark.gpu import count_transfers


def count_warm_transfers(function):
    """The uploads and the reads by the host in the second call."""
    cold, warm = count_transfers(function), count_transfers(function)
    return warm.uploads.total(), warm.reads.total(), cold.uploads.total()


@pytest.mark.parametrize("rv", [None, [2]])
@pytest.mark.parametrize(("num_iter", "read_count"), [(5, 1), (20, 4)])
def test_warm_decoder_uploads_nothing_and_reads_once_per_block(num_iter, read_count, rv):
    decoder = ddsp.LayeredLDPCDecoder(LDPC5GEncoder(1000, 1500), num_iter)
    noise = torch.randn(2, 1500)
    uploads, reads, cold_uploads = count_warm_transfers(lambda: decoder(noise, rv=rv))
    assert (uploads, reads) == (0, read_count) and cold_uploads > 0


def test_transport_block_round_trip_makes_no_transfer():
    code = TransportBlock(8712, 0.6, (1, 1, 3600, 4))
    bits = torch.randint(2, (2, 1, code.size)).float()

    def send_and_receive():
        return code.receive(8.0 * code.version(0).select(code.encode(bits)) - 4, 5)

    assert count_warm_transfers(send_and_receive)[:2] == (0, 0)
    decoded, passed = send_and_receive()
    assert code.num_blocks == 2 and passed.all() and (decoded == bits).all()


@pytest.mark.parametrize("estimator", [None, "perfect"])
def test_pusch_receiver_computes_on_its_device(estimator, monkeypatch):
    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
    y = transmitter(2)[0]
    monkeypatch.setattr(type(config), "available_devices", ["cpu", "meta"])
    receiver = ddsp.PUSCHReceiver(transmitter, estimator, return_tb_crc_status=True, device="meta")
    bits, passed = receiver(y, 0.1, torch.ones_like(y)[:, :, :, None, None])
    assert bits.is_meta and passed.is_meta and passed.shape == (2, 1)
    with pytest.raises(ValueError, match="device='cuda:99' is not available"):
        ddsp.PUSCHReceiver(transmitter, device="cuda:99")


def test_cholesky_marks_only_the_failed_matrix():
    lower = ops.cholesky(torch.tensor([[[4.0, 2.0], [2.0, 2.0]], [[1.0, 2.0], [2.0, 1.0]]]))
    np.testing.assert_allclose(lower[0], [[2, 0], [1, 1]])
    assert lower[1].isnan().all()
