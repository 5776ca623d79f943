"""The LDPC decoder: against Sionna, published points, and its own definition in torch."""

import itertools
import math
from dataclasses import replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import sdvb_torch as sd
from sdvb_torch.receivers.code import information_bits
from tests.support import SIZES_OF_EVERY_LIFTING, extreme_lengths

ldpc = pytest.importorskip("sionna.phy.fec.ldpc")
pytestmark = pytest.mark.filterwarnings("ignore:Effective coderate")

# k, n, the bits of a symbol, and an Eb/N0 with some errors. The third and the last two take base graph 1.
CODES = [
    (240, 480, 2, 1.5),
    (100, 500, 4, 0.5),
    (1000, 1200, 6, 3),
    (30, 70, 1, 2),
    (502, 540, 2, 4.5),
    (3900, 7800, 2, 0.9),
]


def sent(code, ebn0_db, words):
    generator = torch.Generator().manual_seed(0)
    bits = torch.rand(words, code.information, generator=generator) < 0.5
    snr = 2 * code.information / code.length * 10 ** (ebn0_db / 10)
    noise = torch.randn(words, code.length, generator=generator)
    return bits, 2 * snr * (2 * code.encode(bits) - 1.0) + 2 * math.sqrt(snr) * noise


@pytest.mark.parametrize(("rule", "theirs"), [("exact", "boxplus-phi"), ("min_sum", "minsum")])
@pytest.mark.parametrize(("k", "n", "bits", "ebn0_db"), CODES)
def test_flooding_agrees_with_sionna(k, n, bits, ebn0_db, rule, theirs):
    code, encoder = sd.LDPCCode(k, n, bits, schedule="flooding", rule=rule), ldpc.LDPC5GEncoder(k, n, bits)
    information, llrs = sent(code, ebn0_db, 20_000 // n + 2)
    soft = ldpc.LDPC5GDecoder(encoder, theirs, hard_out=False, return_infobits=False, num_iter=3)(llrs)
    ours = replace(code, iterations=3).soft_decode(llrs.clamp(-20, 20)).llrs
    # Sionna's checks lose digits on large messages.
    torch.testing.assert_close(ours.clamp(-8, 8), soft.clamp(-8, 8), atol=0.03, rtol=0)
    decided = ldpc.LDPC5GDecoder(encoder, theirs)(llrs).bool()
    assert torch.equal((code.decode(llrs) == information).all(-1), (decided == information).all(-1))


@pytest.mark.parametrize("rule", ["exact", "min_sum"])
@pytest.mark.parametrize("schedule", ["flooding", "layered"])
@pytest.mark.parametrize(("k", "n", "bits", "ebn0_db"), CODES[:5])
def test_the_kernel_equals_torch_and_goes_on_from_its_messages(k, n, bits, ebn0_db, schedule, rule):
    code = sd.LDPCCode(k, n, bits, 2, schedule, rule=rule, backend="numba")
    llrs = sent(code, ebn0_db + 1, 19)[1]
    whole = replace(code, iterations=4, backend="torch").soft_decode(llrs.double())
    for backend in ("numba", "torch"):
        first = replace(code, backend=backend).soft_decode(llrs)
        second = replace(code, backend=backend).soft_decode(llrs, first.messages)
        went_on = ~first.holds | (schedule == "flooding")
        for part, expected in zip(second, whole, strict=True):
            torch.testing.assert_close(part[went_on].double(), expected[went_on].double(), atol=3e-3, rtol=0)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_layered_stops_each_codeword_alone_once_its_checks_hold(backend):
    code = sd.LDPCCode(240, 480, iterations=12, schedule="layered", backend=backend)
    bits, llrs = sent(code, 1.5, 37)
    result, longer = code.soft_decode(llrs), replace(code, iterations=30).soft_decode(llrs)
    assert 0 < result.holds.sum() < len(bits)
    assert torch.equal(result.llrs[result.holds], longer.llrs[result.holds])
    assert torch.equal((result.llrs > 0)[result.holds], code.encode(bits)[result.holds])
    tolerance = 0 if backend == "numba" else 1e-3
    for word in (int(result.holds.int().argmin()), 36):
        torch.testing.assert_close(
            code.soft_decode(llrs[word]).llrs, result.llrs[word], atol=tolerance, rtol=0
        )


@pytest.mark.parametrize(
    ("k", "n", "snr_db", "words"),
    [(1280, 6400, -3.92, 600), (1280, 1920, 3.28, 1500), (8448, 9504, 6.12, 400)],
)
def test_one_per_cent_lies_near_the_published_snr(k, n, snr_db, words):
    """Huawei's QPSK references, as OpenAirInterface's nrLDPC.tex quotes them."""
    code = sd.LDPCCode(k, n, iterations=50, schedule="layered")

    def bler(shift_db):
        bits, llrs = sent(code, snr_db + shift_db - 10 * math.log10(2 * k / n), words)
        return (code.decode(llrs) != bits).any(-1).float().mean()

    assert bler(-0.25) > 0.01 > bler(0.1)


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_gradients_extremes_and_other_devices(schedule):
    code = sd.LDPCCode(12, 36, iterations=2, schedule=schedule)
    bits, llrs = sent(code, 0, 2)
    assert torch.autograd.gradcheck(
        lambda x: code.soft_decode(x).llrs, llrs.double().requires_grad_(), atol=1e-4, fast_mode=True
    )
    code = replace(code, iterations=20)
    for backend in ("numba", "torch"):
        chosen = replace(code, backend=backend)
        assert torch.equal(chosen.decode(math.inf * (2 * code.encode(bits) - 1.0)), bits)
        assert chosen.soft_decode(torch.zeros(36)).llrs.abs().max() < 1e-3
    assert code.decode(llrs[:0]).shape == (0, 12)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert code.soft_decode(torch.empty(3, 2, 36)).information_llrs.shape == (3, 2, 12)


def test_bad_input_is_named():
    code = sd.LDPCCode(12, 36)
    for call, cause in [
        (lambda: code.decode(torch.zeros(2, 35)), r"must be real and \[..., 36\]"),
        (lambda: code.decode(torch.full((36,), math.nan)), "NaN"),
        (lambda: code.soft_decode(torch.zeros(36), torch.zeros(5)), "not of this code"),
        (lambda: replace(code, schedule="serial"), "layered"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def assert_noiseless_words_are_decoded(k, n, backends, words=8):
    bits = torch.rand(words, k, generator=torch.Generator().manual_seed(k)) < 0.5
    for schedule, backend in itertools.product(("flooding", "layered"), backends):
        code = sd.LDPCCode(k, n, 1, 20, schedule, backend=backend)
        decoding = code.soft_decode(40.0 * code.encode(bits) - 20)
        assert torch.equal(decoding.information_llrs > 0, bits) and decoding.holds.all(), code


def test_the_layered_decoder_waits_for_its_punctured_bits():
    assert_noiseless_words_are_decoded(444, 480, ("torch", "numba"), 64)


@pytest.mark.slow
@pytest.mark.parametrize("k", SIZES_OF_EVERY_LIFTING)
def test_every_code_size_decodes_at_the_top_and_bottom_rates(k):
    for n in extreme_lengths(k):
        assert_noiseless_words_are_decoded(k, n, ("torch", "numba"))


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_an_erased_word_does_not_hold(backend):
    assert not sd.LDPCCode(60, 120, backend=backend).soft_decode(torch.zeros(2, 120)).holds.any()


def test_a_long_codeword_is_cut_into_code_blocks():
    long, short = sd.LDPCCode(9000, 12000), sd.LDPCCode(4500, 6000)
    bits, llrs = sent(long, 4, 2)
    assert torch.equal(long.encode(bits), short.encode(bits.view(2, 2, -1)).flatten(1))
    assert torch.equal(long.decode(llrs.numpy()), bits)


def test_sizes_at_the_ends_of_the_documented_range_are_taken():
    assert sd.LDPCCode(3830, 14186).length == 14186
    assert (information_bits(1 / 5, 512), information_bits(0.5, 480)) == (103, 240)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda code: code.decode(torch.zeros(3, 119)), r"llrs must be real and \[..., 120\]"),
        (lambda code: code.soft_decode(torch.zeros(120, dtype=torch.complex64)), "must be real"),
        (lambda code: code.encode(torch.zeros(59)), r"bits must be real and \[..., 60\]"),
        (lambda code: code.encode(torch.full((60,), 2)), "0 or 1"),
        (
            lambda code: code.soft_decode(torch.ones(120), code.soft_decode(torch.ones(120)).messages / 0),
            "messages contains NaN",
        ),
    ],
)
def test_bad_words_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(sd.LDPCCode(60, 120))


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_scaled_min_sum_is_alike_in_the_kernel_and_near_the_exact_rule(schedule):
    code = sd.LDPCCode(240, 480, 2, 20, schedule, rule="scaled_min_sum")
    bits, llrs = sent(code, 1.75, 1024)
    few = [
        replace(code, iterations=3, backend=backend).soft_decode(llrs[:20]) for backend in ("torch", "numba")
    ]
    torch.testing.assert_close(*few, rtol=1e-4, atol=1e-3)
    exact_below = replace(code, rule="exact").decode(sent(code, 1.6, 1024)[1])
    assert 0 < (code.decode(llrs) != bits).any(-1).sum() <= (exact_below != bits).any(-1).sum()
