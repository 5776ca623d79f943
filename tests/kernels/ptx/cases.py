"""Problems for the kernels. Each is a label, and a call that raises if a kernel differs from torch."""

import itertools
from functools import partial
from importlib.util import find_spec

import torch

import sdvb_torch as sd
from sdvb_torch.experiments.benchmark import problems
from sdvb_torch.kernels.cuda import self_check
from tests.kernels import triton_cases
from tests.kernels.gradient_cases import assert_gradients_agree
from tests.support import QPSK, SIZES_OF_EVERY_LIFTING, extreme_lengths, observe

CPU = torch.device("cpu")


def variants(count=None):
    for name, definition in self_check.DEFINITIONS.items():
        for variant in definition.variants[:count]:
            yield f"{name} {variant}", partial(self_check.check, name, variant, CPU)


def features():
    for name in (
        "compare_sdvb",
        "compare_gradients",
        "compare_searches",
        "compare_decoders",
        "compare_codes",
    ):
        yield name, partial(getattr(triton_cases, name), "cpu")


def _within(tolerance, found, expected):
    """In a large batch, rounding tips a few of the vectors that lie between two local optima."""
    is_off = ~((found.double() - expected.double()).abs() <= tolerance).flatten(
        2 if found.ndim > 2 else 1
    ).all(-1)
    assert found.shape == expected.shape and is_off.sum() <= (is_off.numel() // 1000 if tolerance else 0), (
        is_off.sum()
    )


def _detector(make, observation, tolerance=5e-3):
    """Compares asinh(log-probability), so that unlikely points count; with no `tolerance`, decisions."""

    def detected(backend, seen):
        found = make(backend=backend)(seen)
        return found.log_probs.asinh() if tolerance else found.indices

    expected = detected("torch", observation.in_double())
    return lambda: _within(tolerance, detected("triton", observation), expected)


def _converter(adc, inputs):
    def converted(backend):
        adc.backend = backend
        return torch.view_as_real(torch.stack(adc.convert(inputs)[:2]))

    return lambda: _within(0, converted("triton"), converted("torch"))


def _decoder(device, words, *sizes, **options):
    """The zero word at Eb/N0 = 2 dB; compares asinh(LLR)."""
    mean = 4 * sizes[0] / sizes[1] * 10**0.2
    llrs = (2 * mean) ** 0.5 * torch.randn(words, sizes[1], generator=torch.Generator().manual_seed(0)) - mean

    def decoded(backend, dtype):
        found = sd.LDPCCode(*sizes, backend=backend, **options).soft_decode(llrs.to(device, dtype))
        return torch.cat([found.llrs.asinh(), found.holds[:, None]], 1)

    expected = decoded("torch", torch.float64)
    return lambda: _within(5e-3, decoded("triton", torch.float32), expected)


def awkward(device=CPU):
    psk, qam = sd.Constellation.psk, sd.Constellation.qam
    for antennas, users, channels, vectors, points, paths in (
        (1, 1, 1, 1, psk(2), 1),
        (5, 7, 3, 1, QPSK, 33),
        (37, 9, 5, 13, psk(8), 100),
        (67, 17, 1, 3, qam(16), 255),
        (70, 31, 2, 1, qam(64), 31),
        (96, 32, 1, 2, QPSK, 65),
        (19, 3, 2, 2, qam(256), 129),
    ):
        sizes = {
            "antennas": antennas,
            "users": users,
            "vectors_per_channel": vectors,
            "constellation": points,
            "device": device,
        }
        for has_llrs in (False, True):
            observation, sent = observe(2, 4, channels, snr_db=15, spacing_wavelengths=0.5, **sizes)
            label = f"N={antennas} K={users} B={channels} T={vectors} M={len(points)}" + ", LLRs" * has_llrs
            if has_llrs:
                count = sent.numel() * points.bits_per_symbol
                observation.prior_llrs = 2 * torch.arange(count, device=device).cos().view(*sent.shape, -1)
            else:
                yield f"ADC {label}", _converter(observation.adc, 1.1 * observation.samples)
            moments, soft = ("logistic", "sum") if has_llrs else ("exact", "max")
            yield f"SDVB {label}", _detector(partial(sd.SDVB, points, 4, moments=moments), observation)
            yield f"EP {label}", _detector(partial(sd.EP, points, 4, 0.3), observation)
            yield (
                f"KBest({paths}) {label}",
                _detector(partial(sd.KBest, points, paths, soft=soft), observation),
            )
            if users < 17 or points is QPSK:
                yield f"ML {label}", _detector(partial(sd.ML, points), observation, 0)
    for snr_db, bits, scale in ((60, 10, 1), (-30, 1, 1), (40, 1, 1), (10, 3, 1e-11), (10, 3, 1e10)):
        observation, _ = observe(2, bits, snr_db=snr_db, device=device)
        adc, label = observation.adc, f"{snr_db} dB, {bits} bits, times {scale:g}"
        adc = sd.SigmaDeltaADC(2, bits, scale * float(adc.step), adc.steering)
        observation = sd.Observation(scale * observation.samples, scale * observation.channel, adc)
        for moments in ("exact", "logistic"):
            yield f"SDVB, {moments}, {label}", _detector(partial(sd.SDVB, QPSK, moments=moments), observation)
    for sizes, schedule in itertools.product(((13, 38), (1001, 1502), (2000, 6000)), ("flooding", "layered")):
        if find_spec("sionna"):
            yield f"LDPC {sizes} {schedule}", _decoder(device, 2, *sizes, iterations=4, schedule=schedule)


def usual(device=CPU, times=1):
    """Scenario A, and the (480, 240) code, with `times` as many channels and codewords."""

    def problem(channels, vectors):
        return problems.observe(times * channels, device, vectors_per_channel=vectors)[0]

    shared, few = problem(2, 64), problem(4, 2)
    yield "ADC", _converter(shared.adc, 1.1 * shared.samples)
    yield "`SDVB`, T = 64", _detector(partial(sd.SDVB, QPSK, 20, 0), problem(1, 64))
    yield "`SDVB`, T = 1", _detector(partial(sd.SDVB, QPSK, 20, 0), problem(64, 1))
    link = {
        "antennas": 128,
        "users": 16,
        "spacing_wavelengths": 1 / 6,
        "snr_db": 4,
        "vectors_per_channel": 64,
    }
    held_down = {
        "options": {"initial_gains": (0.15, 0.4)},
        "iterations": 20,
        "device": device,
        "channels": min(times, 4),
    }
    gradients = partial(assert_gradients_agree, "triton", 2e-2, 2, **held_down, **link)
    yield "`SDVB`'s backward pass, T = 64", torch.enable_grad()(gradients)
    yield "`EP`", _detector(partial(sd.EP, QPSK, stop_llr=None), few)
    yield "`KBest`, 64 paths", _detector(partial(sd.KBest, QPSK, 64), few)
    yield "`KBest`, 256 paths", _detector(partial(sd.KBest, QPSK, 256), few)
    yield "`ML`", _detector(partial(sd.ML, QPSK), problem(128, 4), 0)
    if find_spec("sionna"):
        yield "LDPC, flooding", _decoder(device, 16 * times, 240, 480, schedule="flooding")
        yield "LDPC, layered", _decoder(device, 16 * times, 240, 480, iterations=12, schedule="layered")


def codes():
    """Noiseless words of every code size, at the top and the bottom rate."""

    def decode(k, n, schedule):
        code = sd.LDPCCode(k, n, 1, 20, schedule, backend="triton")
        bits = torch.rand(1, k, generator=torch.Generator().manual_seed(k)) < 0.5
        decoding = code.soft_decode(40.0 * code.encode(bits) - 20)
        assert torch.equal(decoding.information_llrs > 0, bits) and decoding.holds.all(), code

    for k, schedule in itertools.product(SIZES_OF_EVERY_LIFTING, ("flooding", "layered")):
        for n in extreme_lengths(k):
            yield f"({n}, {k}), {schedule}", partial(decode, k, n, schedule)
