"""What every detector promises."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import sdvb_torch as sd
from sdvb_torch.detectors.single_user import InterferenceFree
from tests.support import ORDERS, QPSK, assert_same_posterior, observe

FUSED = {
    "SDVB": sd.SDVB,
    "logistic": partial(sd.SDVB, moments="logistic"),
    "EP": sd.EP,
    "SDEP": sd.SDEP,
    "KBest": sd.KBest,
    "KBest-sum": partial(sd.KBest, soft="sum"),
}
ALL = {
    **FUSED,
    **{f"{name}-torch": partial(make, backend="torch") for name, make in FUSED.items()},
    "SDVB-torch": partial(sd.SDVB, iterations=15, backend="torch"),
    "logistic-torch": partial(sd.SDVB, iterations=15, backend="torch", moments="logistic"),
    "LMMSE": sd.LMMSE,
    "LMMSE-paper": partial(sd.LMMSE, noise_model="paper"),
    "OAMPNet2": sd.OAMPNet2,
    "GEPNet": partial(sd.GEPNet, iterations=3, cavity_logits=True),
    "MMNet": partial(sd.MMNet, layers=3, form="channel", steps=2, vectors=8, start="lmmse"),
    "LMMSEVB": partial(sd.LMMSEVB, iterations=3),
}
SHORT = {
    "SDVB": partial(sd.SDVB, iterations=3, tolerance=0),
    "sequential": partial(sd.SDVB, iterations=2, schedule="sequential", moments="logistic"),
    "Unfolded": partial(sd.UnfoldedSDVB, iterations=3),
    "LMMSE": sd.LMMSE,
    "MRC": sd.MRC,
    "ZF": sd.ZF,
    "LMMSE-paper": partial(sd.LMMSE, noise_model="paper"),
    "EP": partial(sd.EP, iterations=3),
    "UnfoldedEP": partial(sd.UnfoldedEP, iterations=3),
    "SDEP": partial(sd.SDEP, iterations=3, symbol_iterations=1, warm_up=1),
    "KBest": partial(sd.KBest, paths=5),
    "KBest-sum": partial(sd.KBest, paths=5, soft="sum"),
    "OAMPNet2": partial(sd.OAMPNet2, layers=3),
    "DetNet": partial(sd.DetNet, users=3, layers=2, hidden=5, memory=2),
    "GEPNet": partial(sd.GEPNet, iterations=2),
    "MMNet": partial(sd.MMNet, users=3, layers=2),
    "LMMSEVB": partial(sd.LMMSEVB, iterations=2, tolerance=0),
}
EVERY_KIND = SHORT | {"ML": sd.ML, "genie": InterferenceFree}
HARD = [
    {"snr_db": 60},
    {"snr_db": 60, "bits": 12},
    {"snr_db": -30},
    {"antennas": 1},
    {"antennas": 2, "bits": 1},
    {"users": 20, "snr_db": 60, "bits": 8},
    {"bits": 1, "step_sigmas": 0.05, "antennas": 64, "snr_db": 40},
    {"step_sigmas": 1000},
    {"spread_deg": 0, "snr_db": 60},
]


def assert_sound(detection):
    assert detection.log_probs.isfinite().all() and detection.llrs.isfinite().all()
    torch.testing.assert_close(detection.log_probs.exp().sum(-1), torch.ones(detection.indices.shape))


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("order", ORDERS)
@torch.no_grad()
def test_no_finite_input_yields_nan(name, order):
    detector = ALL[name](QPSK)
    for case in HARD:
        assert_sound(detector(observe(order, channels=2, **case)[0]))
    plain, _ = observe(order)
    for channel in (plain.channel * torch.tensor([1, 0, 1]), 0 * plain.channel):
        assert_sound(detector(sd.Observation(plain.samples, channel, plain.adc, plain.noise_cov)))
    if order is None:
        assert_sound(detector(sd.Observation(0 * plain.samples, 0 * plain.channel, None, 1.0)))


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
@torch.no_grad()
def test_units_do_not_matter(name, scale):
    detector, (plain, _) = ALL[name](QPSK), observe(snr_db=3)
    adc = sd.SigmaDeltaADC(2, 3, scale * plain.adc.base_step, plain.adc.steering)
    scaled = sd.Observation(scale * plain.samples, scale * plain.channel, adc, scale**2 * plain.noise_cov)
    assert_same_posterior(detector(scaled), detector(plain), 5e-3)


@pytest.mark.parametrize("name", ALL)
@torch.no_grad()
def test_a_result_does_not_depend_on_its_batch_mates(name):
    detector, (whole, _) = ALL[name](QPSK), observe(snr_db=3)
    alone = detector(sd.Observation(whole.samples[1:2, 4:5], whole.channel[1:2], whole.adc, whole.noise_cov))
    torch.testing.assert_close(
        alone.log_probs.exp(), detector(whole).log_probs[1:2, 4:5].exp(), rtol=0, atol=1e-3
    )


@pytest.mark.parametrize("name", sorted(set(EVERY_KIND) - {"LMMSEVB"}))  # it has a matrix a vector
@torch.no_grad()
def test_an_expanded_view_of_one_channel_is_never_copied(name):
    detector = EVERY_KIND[name](QPSK)
    plain, sent = observe(channels=1, antennas=200, vectors_per_channel=100, dtype=torch.complex128)
    samples, sent = plain.samples.view(50, 2, 200), sent.view(50, 2, 3)
    view = plain.channel.to(torch.complex64).expand(50, -1, -1)
    with Operations() as operations:
        shared = detector(sd.Observation(samples, view, plain.adc, plain.noise_cov, sent=sent))
    assert 50 * 200 * 3 * 16 not in operations.allocated and 100 * 3 * 8 in operations.allocated
    copied = detector(sd.Observation(samples, view.clone(), plain.adc, plain.noise_cov, sent=sent))
    assert torch.equal(shared.indices, copied.indices)
    if shared.is_soft:
        assert_same_posterior(shared, copied, 1e-5)


@given(
    st.sampled_from(sorted(FUSED)),
    st.sampled_from(ORDERS),
    st.tuples(*[st.integers(1, 9)] * 4),
    st.sampled_from([4, 16]),
)
def test_shapes(name, order, sizes, points):
    (batch, vectors, antennas, users), qam = sizes, sd.Constellation.qam(points)
    observation, _ = observe(
        order, channels=batch, vectors_per_channel=vectors, antennas=antennas, users=users
    )
    detection = FUSED[name](qam)(observation)
    assert detection.log_probs.shape == (batch, vectors, users, points)
    assert detection.llrs.shape == (batch, vectors, users, math.log2(points))
    assert torch.equal(
        detection.log_probs.gather(-1, detection.indices[..., None])[..., 0], detection.log_probs.amax(-1)
    )


def test_a_point_with_no_prior_is_never_chosen():
    three = sd.Constellation.qam(4, [1, 1, 1, 0])
    for make in FUSED.values():
        detection = make(three)(observe(snr_db=30)[0])
        assert detection.indices.max() == 2 and not detection.llrs.isnan().any()


@pytest.mark.parametrize("name", SHORT)
@pytest.mark.parametrize("order", [None, 2])
def test_gradcheck_reaches_samples_channel_and_parameters(name, order):
    torch.manual_seed(0)
    plain, _ = observe(order, 2, 1, dtype=torch.complex128, antennas=10, vectors_per_channel=2, snr_db=3)
    detector = SHORT[name](QPSK).double()
    names = [key for key, _ in detector.named_parameters()]

    def outputs(samples, channel, *parameters):
        observation = sd.Observation(samples, channel, plain.adc, plain.noise_cov)
        return torch.func.functional_call(
            detector, dict(zip(names, parameters, strict=True)), observation
        ).log_probs

    inputs = [
        tensor.detach().clone().requires_grad_()
        for tensor in (plain.samples, plain.channel, *detector.parameters())
    ]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    gradients = torch.autograd.grad(outputs(*inputs).square().sum(), inputs)
    # Bins need an ADC, and DetNet's first layer multiplies the Gram matrix by zeros.
    idle = {"layers.0.gram_step"} | (set() if order else {"log_bin_gain"})
    assert {key for key, g in zip(["y", "H", *names], gradients, strict=True) if not g.any()} <= idle


@pytest.mark.parametrize(
    "make", [partial(sd.UnfoldedSDVB, iterations=12), sd.EP, sd.SDEP, sd.LMMSE, sd.KBest, sd.OAMPNet2]
)
@pytest.mark.parametrize(("order", "bits"), [(0, 1), (1, 1), (2, 1), (2, 3)])
def test_float32_gradients_stay_finite_at_40_db(make, order, bits):
    scenario = sd.Scenario(antennas=32, users=4, vectors_per_channel=4, snr_db=40)
    trials, detector = scenario.draw(4), make(QPSK)
    adc = sd.SigmaDeltaADC(
        order, bits, 4 / 2**bits * scenario.input_deviation, 0.1, train_step=True, train_steering=order > 0
    )
    received, channel = trials.received.requires_grad_(), trials.channel.requires_grad_()
    detection = detector(sd.Observation(adc(received), channel, adc, trials.noise_cov))
    detection.log_probs.gather(-1, trials.indices[..., None]).mean().backward()
    assert all(
        t.grad.isfinite().all() for t in (received, channel, *adc.parameters(), *detector.parameters())
    )


def test_checkpointing_keeps_the_gradient_and_little_else():
    observation, _ = observe(antennas=64)

    def backward(checkpointing):
        detector, kept = sd.UnfoldedSDVB(QPSK, 8, backend="torch", checkpointing=checkpointing), []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: (kept.append(t.nbytes), t)[1], lambda t: t):
            loss = detector(observation).log_probs.mean()
        return torch.autograd.grad(loss, list(detector.parameters())), sum(kept)

    (plain, stored), (recomputed, less) = backward(False), backward(True)
    torch.testing.assert_close(plain, recomputed)
    assert less < stored / 20


class Operations(TorchDispatchMode):
    """Records each tensor operation, and the devices of its tensors that have an axis."""

    def __init__(self):
        super().__init__()
        self.calls, self.allocated, self.views = [], set(), 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        tensors = [
            leaf for leaf in torch.utils._pytree.tree_leaves((arguments, keywords)) if torch.is_tensor(leaf)
        ]
        self.calls.append((function.__name__, {tensor.device.type for tensor in tensors if tensor.ndim}))
        self.views += function.is_view
        result = function(*arguments, **(keywords or {}))
        if torch.is_tensor(result):
            self.allocated.add(result.untyped_storage().nbytes())
        return result


@pytest.mark.parametrize("name", EVERY_KIND)
@pytest.mark.parametrize("coupled", [False, True])
def test_link_and_detectors_never_read_or_leave_their_device(name, coupled):
    """A meta tensor has no values, so `.item()` and branching on it raise."""
    changes = {"coupling": sd.Coupling(), "channel_error_db": -20, "channel": "rayleigh"} if coupled else {}
    detector = EVERY_KIND[name](QPSK).to("meta")
    with Operations() as operations:
        observation, observation.sent = observe(device="meta", **changes)
        output = detector(observation)
        assert output.symbols.is_meta and (output.exact if name == "ML" else output.llrs).is_meta
    assert not [call for call in operations.calls if len(call[1]) > 1]


def test_fake_tensors_pass_too():
    real, _ = observe()
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        observation = sd.Observation(mode.from_tensor(real.samples), mode.from_tensor(real.channel), real.adc)
        assert sd.SDVB(QPSK, 2, 0)(observation).indices.shape == (3, 8, 3)


def test_operations_per_iteration_do_not_grow_with_the_antennas():
    def per_iteration(antennas, schedule):
        counts = []
        for iterations in (2, 2, 3):
            observation, _ = observe(antennas=antennas)
            with Operations() as operations:
                sd.SDVB(QPSK, iterations, 1e-30, schedule, "torch")(observation)
            counts.append(len(operations.calls))
        return counts[2] - counts[1]

    assert per_iteration(12, "interleaved") == per_iteration(1280, "interleaved") > 0
    assert per_iteration(6, "sequential") > per_iteration(3, "sequential")


def test_the_torch_path_launches_few_operations():
    """Each one is a launch on a GPU. Release 1.0.0 took 21,000."""
    observation, _ = observe(antennas=128, users=16)
    with Operations() as operations:
        sd.UnfoldedSDVB(QPSK, 20, backend="torch")(observation)
    assert len(operations.calls) - operations.views < 10_000


Y, H = torch.ones(2, 3, 4, dtype=torch.complex64), torch.ones(2, 4, 2, dtype=torch.complex64)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sd.Observation(Y[0], H), r"\[B, T, N\]"),
        (lambda: sd.Observation(Y, H.mT), "antennas"),
        (lambda: sd.Observation(Y, H[:1]), "batch"),
        (lambda: sd.Observation(Y[:, :0], H), "empty"),
        (lambda: sd.Observation(Y * math.nan, H), "samples contains NaN"),
        (lambda: sd.Observation(Y, H * math.inf), "channel contains NaN"),
        (lambda: sd.Observation(Y * 1e30, H), "rescale"),
        (lambda: sd.Observation(Y, H, None, -1.0), "negative"),
        (lambda: sd.Observation(Y, H, None, torch.eye(3)), "noise_cov"),
        (lambda: sd.Observation(Y, H, None, torch.ones(4, 4).tril()), "Hermitian"),
        (lambda: sd.EP(QPSK)(sd.Observation(Y, H)), "needs Observation"),
        (lambda: sd.EP(QPSK)(sd.Observation(Y, H, None, 0.0)), "positive"),
        (lambda: sd.SDVB(QPSK, schedule="random"), "schedule"),
        (lambda: sd.SDVB(QPSK, backend="triton")(sd.Observation(Y, H)), "CUDA"),
        (lambda: sd.DetNet(QPSK, 3)(sd.Observation(Y, H, None, 1.0)), "3 users"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("make", [sd.LMMSE, sd.EP, sd.SDEP, sd.KBest, sd.ML])
def test_an_indefinite_noise_covariance_raises(make):
    observation = sd.Observation(Y, H, sd.SigmaDeltaADC(1, 3, 0.1), 2 * torch.ones(4, 4) - torch.eye(4))
    with pytest.raises(torch.linalg.LinAlgError, match="noise covariance"):
        make(QPSK)(observation)
