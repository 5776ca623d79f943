import copy
from functools import partial

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from examples.my_detector import LearnedDescent
from tests.detectors.test_interface import EVERY_KIND, HARD, assert_sound
from tests.support import OFF_CENTRE, ORDERS, QPSK, assert_same_posterior, observe, scenario_a, ser

DOUBLE = torch.complex128
wide = partial(observe, subcarriers=6, guard_subcarriers=1, delay_taps=2, vectors_per_channel=3, snr_db=3)
BY_BINS = ("SDVB", "sequential", "Unfolded", "SDEP", "LMMSEVB")


def priors_for(sent, bits=2):
    return 2 * torch.randn(*sent.shape, bits, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def as_one_vector(observation):
    """Each OFDM symbol as a narrowband vector of F N antennas and A K users, behind one long ADC."""
    (batch, symbols, size, antennas), adc = observation.samples.shape, observation.adc
    occupied = list(observation.grid.occupied)
    inverse = torch.from_numpy(np.exp(2j * np.pi * np.outer(range(size), occupied) / size) / size**0.5)
    channel = torch.einsum(
        "ta,bank->btnak", inverse.to(observation.channel), observation.channel[:, occupied]
    )
    if adc is not None:
        inside = torch.arange(antennas)[:, None] + torch.arange(adc.order + 1) < antennas
        adc = sd.SigmaDeltaADC.from_taps((adc.taps * inside).repeat(size, 1), adc.bits, adc.base_step)
    priors = observation.prior_llrs
    priors = None if priors is None else priors.reshape(batch, symbols, -1, priors.shape[-1])
    flat = observation.samples.flatten(2), channel.flatten(3).flatten(1, 2)
    return sd.Observation(*flat, adc, observation.noise_cov, prior_llrs=priors)


@pytest.mark.parametrize("name", sorted({*EVERY_KIND, "own"} - {*BY_BINS, "LMMSE-paper"}))
@pytest.mark.parametrize("noise", ["white", "each", "each coloured"])
@torch.no_grad()
def test_a_detector_that_whitens_sees_each_subcarrier(name, noise):
    detector = sd.Receiver(LearnedDescent(QPSK)).detect if name == "own" else EVERY_KIND[name](QPSK)
    plain, sent = wide(dtype=DOUBLE)
    factors = torch.tensor([1.0, 2, 3]) if noise != "white" else 1
    noises = plain.noise_cov * factors
    noises = noises[:, None, None] * (torch.eye(13) + 0.1) if noise == "each coloured" else noises
    known = {"sent": sent, "occupied": [0, 1, 2, 4, 5]}
    found = detector(sd.WidebandObservation(plain.samples, plain.channel, plain.adc, noises, **known))
    values = torch.from_numpy(np.fft.fft(plain.samples, axis=2, norm="ortho"))
    for place, f in enumerate(known["occupied"]):
        alone = sd.Observation(
            values[:, :, f], plain.channel[:, f], plain.adc, noises, sent=sent[:, place::5]
        )
        expected = detector(alone)
        assert torch.equal(found.indices[:, place::5], expected.indices)
        if found.is_soft:
            torch.testing.assert_close(found.log_probs[:, place::5], expected.log_probs)


@torch.no_grad()
def test_the_paper_s_lmmse_takes_the_input_power_in_time():
    observation, _ = wide(0, 1, dtype=DOUBLE)
    detector = sd.LMMSE(QPSK, "paper")
    torch.testing.assert_close(
        *(detector(each).log_probs.flatten() for each in (observation, as_one_vector(observation)))
    )


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("prior", ["flat", "off centre", "llrs"])
@torch.no_grad()
def test_sdvb_is_the_narrowband_algorithm_on_the_whole_symbol(backend, order, prior):
    points = OFF_CENTRE if prior == "off centre" else QPSK
    observation, sent = wide(order, 2, constellation=points, dtype=DOUBLE, antennas=7)
    observation.prior_llrs = priors_for(sent) if prior == "llrs" else None
    options = {"schedule": "sequential", "tolerance": 1e-3, "prior_shape": 2, "prior_rate": 0.1}
    ours, literal = (
        sd.UnfoldedSDVB(points, 12, initial_gains=(0.5, 1), backend=each, **options)
        for each in (backend, "torch")
    )
    found, expected = ours(observation, trace=True), literal(as_one_vector(observation), trace=True)
    torch.testing.assert_close(found.log_probs.flatten(), expected.log_probs.flatten())
    torch.testing.assert_close(found.trace.gamma[..., ::5], expected.trace.gamma)
    torch.testing.assert_close(6 * found.trace.residual[..., ::5], expected.trace.residual)
    torch.testing.assert_close(ours(observation).log_probs, found.log_probs)


@pytest.mark.parametrize(("size", "symbols", "channels"), [(2, 1, 19), (7, 17, 2), (64, 14, 1), (45, 2, 3)])
@torch.no_grad()
def test_the_kernel_takes_any_fft_length_and_tiling(size, symbols, channels):
    observation, _ = wide(channels=channels, subcarriers=size, vectors_per_channel=symbols)
    assert_same_posterior(*(sd.SDVB(QPSK, 5, backend=each)(observation) for each in ("torch", "numba")), 2e-3)


@pytest.mark.parametrize("name", EVERY_KIND)
@torch.no_grad()
def test_one_subcarrier_gives_the_narrowband_result(name):
    detector, (plain, sent) = EVERY_KIND[name](QPSK), observe(snr_db=3)
    plain.sent = sent
    one = sd.WidebandObservation(
        plain.samples[:, :, None], plain.channel[:, None], plain.adc, plain.noise_cov, sent=sent
    )
    found, expected = detector(one), detector(plain)
    assert torch.equal(*((each.log_probs if each.is_soft else each.indices) for each in (found, expected)))


@pytest.mark.parametrize(("order", "bits", "step"), [(0, 1, 2.3), (0, 2, 1.0), (1, 1, 3.5)])
@torch.no_grad()
def test_sdep_gains_what_ep_with_a_variance_for_each_bin_gains(order, bits, step):
    qam = sd.Constellation.qam(4 if bits == 1 and order == 0 else 16)
    observation, sent = wide(
        order, bits, 100, step, constellation=qam, snr_db=14, antennas=16, guard_subcarriers=2
    )
    whole = ser(sd.SDEP(qam), (as_one_vector(observation), sent.view(100, 3, -1)))
    shared, plain = (ser(kind(qam), (observation, sent)) for kind in (sd.SDEP, sd.EP))
    assert whole < 0.9 * plain and shared < (whole + plain) / 2


@pytest.mark.parametrize("kind", [sd.SDVB, sd.SDEP])
@torch.no_grad()
def test_a_channel_s_result_is_the_same_alone_and_in_any_precision_group(kind):
    plain, sent = wide(1, 1, step_sigmas=4)
    noises, priors = plain.noise_cov * torch.tensor([1, 1e-4, 2]), priors_for(sent).float()
    whole = sd.WidebandObservation(
        plain.samples, plain.channel, plain.adc, noises, prior_llrs=priors, occupied=plain.grid.occupied
    )
    found = kind(QPSK)(whole).log_probs.exp()
    for row in range(3):
        alone = kind(QPSK)(whole.of_channels(slice(row, row + 1))).log_probs.exp()
        torch.testing.assert_close(alone[0], found[row], rtol=0, atol=2e-3)


@pytest.mark.parametrize("kind", [sd.SDVB, sd.SDEP, sd.EP])
@pytest.mark.parametrize("order", ORDERS)
@torch.no_grad()
def test_no_finite_input_yields_nan(kind, order):
    for case in HARD:
        assert_sound(kind(QPSK)(wide(order, channels=2, **case)[0]))
    silent, _ = wide(order)
    silent.channel = 0 * silent.channel
    assert_sound(kind(QPSK)(silent))


@pytest.mark.parametrize("name", ["SDVB", "SDEP", "EP"])
def test_gradients_are_those_of_finite_differences(name):
    plain, _ = wide(1, 2, 1, dtype=DOUBLE, antennas=3, users=2, subcarriers=3, vectors_per_channel=1)

    def logs(channel):
        observation = copy.copy(plain)
        observation.channel = channel
        return EVERY_KIND[name](QPSK)(observation).log_probs

    assert torch.autograd.gradcheck(logs, plain.channel.requires_grad_(), fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("name", ["SDVB", "SDEP", "EP", "KBest"])
@torch.no_grad()
def test_it_stays_on_its_device(name):
    observation, _ = wide(device="meta")
    assert EVERY_KIND[name](QPSK)(observation).log_probs.is_meta


@torch.no_grad()
def test_own_detectors_may_wrap_ours_or_take_the_whole_band():
    class Wrapping(sd.Detector):
        def forward(self, observation):
            return sd.SDVB(self.constellation)(observation)

    class Whole(torch.nn.Module):
        takes_wideband = True

        def forward(self, observation):
            assert observation.samples.ndim == 4
            return sd.SDVB(QPSK)(observation)

    observation, _ = wide()
    expected = sd.SDVB(QPSK)(observation=observation).log_probs
    for detect in (Wrapping(QPSK), sd.Receiver(Whole()).detect, sd.Calibrated(Whole(), 1)):
        torch.testing.assert_close(detect(observation).log_probs, expected)


def test_bins_are_never_read_from_a_subcarrier():
    observation, _ = wide(0)
    narrow = observation.on_subcarriers()
    rebuilt = sd.Observation(narrow.samples, narrow.channel, narrow.adc, narrow.noise_cov)
    for kind, seen in (
        (sd.LMMSEVB, observation),
        (sd.FBMDetNet, observation),
        (sd.SDVB, rebuilt),
        (sd.SDEP, narrow.of_channels(slice(7))),
    ):
        with pytest.raises(ValueError, match="lie in time"):
            kind(QPSK)(seen)


def test_bad_input_is_refused():
    plain, sent = wide()
    samples, channel = plain.samples, plain.channel
    for cause, make in {
        r"\[B, T, F, N\]": lambda: sd.WidebandObservation(samples, channel[:, :5]),
        "takes a WidebandObservation": lambda: sd.Observation(samples, channel),
        "rising": lambda: sd.WidebandObservation(samples, channel, occupied=[2, 1]),
        "occupied": lambda: sd.WidebandObservation(samples, channel, occupied=[6]),
        "T A": lambda: sd.WidebandObservation(samples, channel, sent=sent),
        "prior_llrs": lambda: sd.WidebandObservation(samples, channel, prior_llrs=priors_for(sent)),
        "no gradients to the noise": lambda: sd.SDEP(QPSK)(
            sd.WidebandObservation(samples, channel, sd.SigmaDeltaADC(1, 3, 1.0, train_step=True), 1.0)
        ),
    }.items():
        with pytest.raises(ValueError, match=cause):
            make()


def test_lmmse_agrees_with_sionna_s_ofdm_chain():
    """Sionna modulates, convolves with our taps, demodulates and equalises; we get its time samples."""
    phy = pytest.importorskip("sionna.phy")
    qam, cpu = sd.Constellation.qam(16), {"device": "cpu"}
    scenario = sd.Scenario(
        8,
        4,
        5,
        14,
        qam,
        "rayleigh",
        normalization="average",
        subcarriers=32,
        guard_subcarriers=5,
        delay_taps=4,
    )
    trials, noise = scenario.draw(64), scenario.noise_variance
    grid = phy.ofdm.ResourceGrid(5, 32, 15e3, 4, 1, 3, num_guard_carriers=(3, 2), **cpu)
    bits = (torch.rand(64, 4, 1, 5 * 27 * 4, generator=torch.Generator().manual_seed(0)) < 0.5).float()
    sent = phy.ofdm.ResourceGridMapper(grid, **cpu)(phy.mapping.Mapper("qam", 4, **cpu)(bits))
    taps = torch.fft.ifft(trials.channel, dim=1)[:, :4].movedim(1, -1)[:, None, :, :, None, None]
    stream = phy.channel.ApplyTimeChannel(5 * 35, 4, **cpu)(
        phy.ofdm.OFDMModulator(3, **cpu)(sent), taps.expand(-1, -1, -1, -1, -1, 5 * 35 + 3, -1)
    )[..., : 5 * 35]
    stream = stream + noise**0.5 * sd.Streams(1, [0], 64).normal(*stream.shape[1:])
    response = torch.fft.fftshift(trials.channel, 1).movedim(1, -1)[:, None, :, :, None, None, 3:-2]
    streams = phy.mimo.StreamManagement(np.ones((1, 4), int), 1)
    peer = phy.ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, "qam", 4, **cpu)
    demodulated = phy.ofdm.OFDMDemodulator(32, 0, 3, **cpu)(stream)
    theirs = peer(
        demodulated, response.expand(-1, -1, -1, -1, -1, 5, -1), torch.zeros(()), torch.tensor(noise)
    )

    samples, occupied = stream[:, 0].unflatten(-1, (5, 35))[..., 3:].movedim(1, -1), scenario.grid.occupied
    llrs = sd.LMMSE(qam)(sd.WidebandObservation(samples, trials.channel, None, noise, occupied=occupied)).llrs
    rising = llrs.unflatten(1, (5, 27)).roll(13, 2).movedim(3, 1).reshape(theirs.shape)
    torch.testing.assert_close(rising, theirs, rtol=1e-2, atol=1e-2)
    own = (sd.Receiver(sd.LMMSE(qam))(trials).llrs > 0) != qam.labels[trials.indices]
    assert own.float().mean() == pytest.approx(((theirs > 0) != bits).float().mean().item(), rel=0.06)


@pytest.mark.slow
def test_the_error_rates_in_scenario_a():
    def rate(detector, order, bits=3, channels=512, snr_db=4):
        band = {"subcarriers": 64, "delay_taps": 8}
        link = sd.Scenario(center_deg=20, snr_db=snr_db, **band)
        step = None if order is None else sd.default_step(link, order, bits) / link.input_deviation
        return ser(detector, scenario_a(snr_db, order, bits, step, channels, 4, **band))

    assert rate(sd.KBest(QPSK), 2, 2) < 1.5 * rate(sd.KBest(QPSK), None)
    assert rate(sd.KBest(QPSK), 1, 1) < 0.0006
    assert rate(sd.SDEP(QPSK), 0, 1, 32) < 0.055
    for order, bits, snr_db in ((0, 2, 4), (1, 1, 0), (2, 1, 2), (2, 3, 2), (0, 1, 25), (2, 1, 25)):
        assert rate(sd.SDEP(QPSK), order, bits, 32, snr_db) < 1.1 * rate(sd.EP(QPSK), order, bits, 32, snr_db)
