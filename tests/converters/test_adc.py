import cmath
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import sdvb_torch as sd
from sdvb_torch.converters.loop import count_overloads


def noise(*shape, seed=0, dtype=torch.complex64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def literal_adc(x, order, bits, step, phi):
    """The paper's recursions for r_i, with its list of thresholds."""
    thresholds = [(-(2 ** (bits - 1)) + m) * step for m in range(1, 2**bits)]

    def quantize(value):
        return next((d - step / 2 for d in thresholds if value < d), (2**bits - 1) * step / 2)

    r, y = [0, 0], [0, 0]
    for sample in x:
        last, older = cmath.exp(-1j * phi) * (r[-1] - y[-1]), cmath.exp(-2j * phi) * (r[-2] - y[-2])
        r.append(sample + [0, last, 2 * last - older][order])
        y.append(complex(quantize(r[-1].real), quantize(r[-1].imag)))
    return y[2:]


settings = {
    "order": st.integers(0, 2),
    "bits": st.integers(1, 6),
    "step": st.floats(0.05, 4),
    "phi": st.floats(-3, 3),
}


@given(**settings, antennas=st.integers(1, 20), seed=st.integers(0, 99))
def test_it_is_the_papers_recursion(order, bits, step, phi, antennas, seed):
    x = noise(antennas, seed=seed, dtype=torch.complex128)
    y = sd.SigmaDeltaADC(order, bits, step, phi)(x)
    np.testing.assert_allclose(y.numpy(), literal_adc(x.tolist(), order, bits, step, phi), atol=1e-12)


@given(**settings, shape=st.lists(st.integers(1, 11), min_size=1, max_size=4))
def test_kernel_equals_torch_bit_for_bit_and_errors_lie_in_their_bins(order, bits, step, phi, shape):
    x = noise(*shape)
    fused, plain = (
        sd.SigmaDeltaADC(order, bits, step, phi, backend=b).convert(x) for b in ("numba", "torch")
    )
    assert fused.samples.shape == x.shape and fused.samples.dtype == x.dtype
    assert torch.equal(fused.samples, plain.samples) and torch.equal(fused.errors, plain.errors)
    y, e = torch.view_as_real(fused.samples) / step, torch.view_as_real(fused.errors) / step
    assert ((y.abs() % 1 - 0.5).abs() < 1e-4).all() and y.abs().max() < 2 ** (bits - 1)
    assert (~fused.overloaded | ((y.abs() > 2 ** (bits - 1) - 1) & (y * e > 0))).all()
    assert torch.equal(count_overloads(fused), fused.overloaded.sum((-2, -1)))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("angle", [-40, 20])
def test_the_noise_null_lies_at_the_steering_angle(order, angle):
    x = noise(2000, 128)
    adc = sd.SigmaDeltaADC(order, 4, 0.4, 2 * math.pi / 4 * math.sin(math.radians(angle)))
    angles = torch.arange(-90.0, 91)
    responses = torch.exp(-2j * math.pi / 4 * angles.deg2rad().sin()[:, None] * torch.arange(128))
    spectrum = (((adc(x) - x) * torch.hann_window(128)) @ responses.mH).abs().square().mean(0)
    assert abs(angles[spectrum.argmin()] - angle) <= 1
    assert spectrum.min() < 1e-3 * spectrum.max()


def test_order_0_gradients_are_the_clipped_straight_through_estimator():
    x = torch.tensor([0.3 + 5j], dtype=torch.complex128, requires_grad=True)
    adc = sd.SigmaDeltaADC(0, 2, 1.0, train_step=True)
    y = adc(x)
    assert y.item() == 0.5 + 1.5j
    (y.real + y.imag).sum().backward()
    assert x.grad.item() == 1
    assert adc.log_step_scale.grad.item() == pytest.approx((0.5 - 0.3) + 1.5)


def test_the_steering_gradient_is_that_of_the_shaping_filter():
    x = noise(5, 9, dtype=torch.complex128)
    adc = sd.SigmaDeltaADC(1, 8, 0.1, 0.4, train_steering=True)
    conversion = adc.convert(x)
    assert torch.equal(conversion.samples, sd.SigmaDeltaADC(1, 8, 0.1, 0.4)(x))
    conversion.samples.real.sum().backward()
    assert adc.steering.grad == pytest.approx((-1j * cmath.exp(-0.4j) * conversion.errors[:, :-1]).real.sum())


def test_an_overloaded_loop_has_finite_gradients():
    x = noise(4, 512).requires_grad_()
    adc = sd.SigmaDeltaADC(2, 1, 0.1, 0.3, train_step=True, train_steering=True)
    adc(x).real.sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in (x, *adc.parameters()))


def test_the_state_dict_carries_the_step():
    adc = sd.SigmaDeltaADC(1, 2, 1.0)
    adc.load_state_dict(sd.SigmaDeltaADC(1, 2, 0.25, 0.5).state_dict())
    assert (adc.step, adc.steering) == (0.25, 0.5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((2, 0, 1.0), "bits"),
        ((2, 1.5, 1.0), "bits"),
        ((3, 1, 1.0), "order"),
        ((1, 1, 0.0), "step"),
        ((1, 1, 1, math.nan), "steering"),
    ],
)
def test_bad_settings_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        sd.SigmaDeltaADC(*arguments)


def test_nan_input_is_refused():
    with pytest.raises(ValueError, match="NaN"):
        sd.SigmaDeltaADC(1, 1, 1.0)(torch.tensor([1, math.nan]))
