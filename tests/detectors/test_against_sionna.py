import pytest
import torch
from sionna.phy.mimo import EPDetector, KBestDetector, LinearDetector

import sdvb_torch as sd
from tests.support import observe, ser


def for_sionna(observation):
    model = observation.whitened()
    channel = model.channel[:, None].expand(-1, model.samples.shape[1], -1, -1)
    return (
        model.samples,
        channel,
        torch.eye(channel.shape[-2], dtype=channel.dtype).expand(*channel.shape[:-1], -1),
    )


@pytest.mark.parametrize("bits", [2, 4, 6])
def test_lmmse_llrs(bits):
    qam = sd.Constellation.qam(2**bits)
    observation, _ = observe(constellation=qam)
    peer = LinearDetector("lmmse", "bit", "app", "qam", bits, device="cpu")
    torch.testing.assert_close(
        sd.LMMSE(qam)(observation).llrs, peer(*for_sionna(observation)), rtol=2e-3, atol=2e-3
    )


def test_kbest_decisions_and_max_log_llrs_with_a_full_list():
    qam = sd.Constellation.qam(16)
    observation, _ = observe(channels=1, constellation=qam, users=2, snr_db=0)
    detection, problem = sd.KBest(qam, 256, soft="max")(observation), for_sionna(observation)
    assert torch.equal(
        detection.indices,
        KBestDetector("symbol", 2, 256, "qam", 4, hard_out=True, device="cpu")(*problem).long(),
    )
    by_bit = detection.log_probs[..., None]
    max_log = by_bit.masked_fill(~qam.labels, -torch.inf).amax(-2) - by_bit.masked_fill(
        qam.labels, -torch.inf
    ).amax(-2)
    torch.testing.assert_close(
        max_log.clamp(-20, 20),
        KBestDetector("bit", 2, 256, "qam", 4, device="cpu")(*problem),
        rtol=1e-3,
        atol=1e-3,
    )


@pytest.mark.parametrize(("bits", "snr_db"), [(2, 4), (4, 12), (6, 19)])
def test_ep_and_kbest_error_rates(bits, snr_db):
    qam = sd.Constellation.qam(2**bits)
    problem = observe(
        2, 5, 200, constellation=qam, antennas=24, users=6, vectors_per_channel=4, snr_db=snr_db
    )
    pairs = [
        (sd.EP(qam), EPDetector("symbol", bits, hard_out=True, device="cpu")),
        (sd.KBest(qam, 16), KBestDetector("symbol", 6, 16, "qam", bits, hard_out=True, device="cpu")),
    ]
    for ours, peer in pairs:
        theirs = (peer(*for_sionna(problem[0])) != problem[1]).double().mean().item()
        assert theirs > 0.01 and 0.5 * theirs < ser(ours, problem) < 1.1 * theirs
