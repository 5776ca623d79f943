"""Results follow neither the precision of the input nor torch's global settings."""

from contextlib import contextmanager
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import sdvb_torch as sd
from tests.support import QPSK, observe, sweep

QAM = sd.Constellation.qam(16)
NEED_NOISE = [sd.LMMSE, sd.EP, sd.SDEP, sd.KBest, sd.ML, sd.OAMPNet2]


@pytest.mark.parametrize("make", [*NEED_NOISE, sd.SDVB])
@pytest.mark.parametrize("order", [None, 2])
@pytest.mark.filterwarnings("error")
@torch.no_grad()
def test_single_precision_agrees_with_double_up_to_70_db(make, order):
    sizes = {
        "antennas": 64,
        "users": 10,
        "spread_deg": 30,
        "spacing_wavelengths": 1 / 6,
        "constellation": QAM,
    }
    for snr_db in (25, 40, 55, 70):
        single, _ = observe(order, 8, 40, vectors_per_channel=4, snr_db=snr_db, **sizes)
        double = sd.Observation(single.samples.cdouble(), single.channel, single.adc, single.noise_cov)
        first, second = make(QAM)(single), make(QAM)(double)
        assert (first.indices != second.indices).sum() <= 2
        assert first.symbols.dtype == torch.complex64 and (
            not first.is_soft or first.llrs.dtype == torch.float32
        )


@pytest.mark.parametrize("make", NEED_NOISE)
@torch.no_grad()
def test_next_to_no_noise_gives_finite_outputs_and_a_warning(make):
    plain, sent = observe(None, snr_db=150)
    with pytest.warns(RuntimeWarning, match="beyond the precision"):
        detection = make(QPSK)(sd.Observation(plain.samples, plain.channel, None, 1e-40))
    assert torch.equal(detection.indices, sent) and (not detection.is_soft or detection.llrs.isfinite().all())


@pytest.mark.parametrize("make", [sd.EP, sd.SDEP, sd.KBest, sd.ML, sd.OAMPNet2])
@pytest.mark.parametrize("cause", ["channel", "noise"])
@torch.no_grad()
def test_a_channels_precision_does_not_follow_its_batch_mates(make, cause):
    seen, _ = observe(channels=4, snr_db=0)
    odd = torch.tensor([False, True, False, True])
    channel = seen.channel * (1 + 3e4 * odd[:, None, None] * (cause == "channel"))
    noise = seen.noise_cov / (1 + 1e9 * odd * (cause == "noise"))

    def outputs(rows, dtype=torch.complex64):
        found = make(QPSK)(sd.Observation(seen.samples[rows].to(dtype), channel[rows], seen.adc, noise[rows]))
        return found.log_probs.float() if found.is_soft else found.indices

    together = outputs(slice(None))
    assert torch.equal(together[~odd], outputs(~odd))
    assert torch.equal(together[odd], outputs(odd, torch.complex128))
    assert make is sd.ML or not torch.equal(together[~odd], outputs(~odd, torch.complex128))


def test_a_sweep_in_double_precision_sees_the_same_trials(tmp_path, monkeypatch):
    seen, forward = set(), sd.LMMSE.forward
    monkeypatch.setattr(sd.LMMSE, "forward", lambda self, o: seen.add(o.samples.dtype) or forward(self, o))
    double = sweep(tmp_path / "a", "receivers=[lmmse1]", "precision=double")
    assert seen == {torch.complex128} and double == sweep(tmp_path / "b", "receivers=[lmmse1]")


class TF32(TorchDispatchMode):
    """Rounds the operands of single-precision products to 10 bits whenever a GPU would."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        def rounded(tensor):
            if not torch.is_tensor(tensor) or tensor.dtype not in (torch.float32, torch.complex64):
                return tensor
            return (tensor.resolve_conj().contiguous().view(torch.int32) & -(2**13)).view(tensor.dtype)

        is_product = function.__name__.partition(".")[0] in ("mm", "bmm", "addmm", "baddbmm")
        if is_product and torch.backends.cuda.matmul.fp32_precision == "tf32":
            arguments = tuple(map(rounded, arguments))
        return function(*arguments, **(keywords or {}))


@contextmanager
def tf32(switch):
    switch()
    try:
        with TF32():
            ones = torch.full((1, 1), 1.0001)
            yield
            assert (ones @ ones).item() == 1  # it is still on for the caller
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"


@contextmanager
def default_double():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


SETTINGS = {
    "TF32": partial(tf32, partial(torch.set_float32_matmul_precision, "high")),
    "TF32, old flag": partial(tf32, partial(setattr, torch.backends.cuda.matmul, "allow_tf32", True)),
    "TF32, new flag": partial(tf32, partial(setattr, torch.backends.cuda.matmul, "fp32_precision", "tf32")),
    "default dtype": default_double,
    "autocast": partial(torch.autocast, "cpu"),
}


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.filterwarnings("ignore::sdvb_torch.ScenarioWarning")
@torch.no_grad()
def test_global_settings_change_nothing(setting):
    def outputs():
        observation, _ = observe(
            antennas=24, users=16, channels=1, coupling=sd.Coupling(noise_resistance_ohm=5)
        )
        built = [
            sd.SDEP(QPSK, 2),
            sd.EP(QPSK, 2, backend="torch"),
            sd.KBest(QPSK),
            sd.LMMSE(QPSK, "paper"),
            sd.UnfoldedSDVB(QPSK, 3, initial_gains=(0.3, 0.7)),
        ]
        loaded = map(sd.load_detector, ("unfolded_sdvb2_qpsk", "oampnet2_qpsk", "detnet_qpsk"))
        return [detector(observation).llrs for detector in (*built, *loaded)]

    expected = outputs()
    with SETTINGS[setting]():
        torch.testing.assert_close(outputs(), expected, rtol=0, atol=0)


def test_eigendecompositions_come_in_bounded_batches(monkeypatch):
    observation, _ = observe(channels=5)
    expected, sizes, eigh = sd.OAMPNet2(QPSK)(observation).log_probs, [], torch.linalg.eigh
    monkeypatch.setattr("sdvb_torch.inference.eigen.EIGH_BATCH", 2)
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrices: sizes.append(len(matrices)) or eigh(matrices))
    assert torch.equal(sd.OAMPNet2(QPSK)(observation).log_probs, expected) and sizes == [2, 2, 1]
