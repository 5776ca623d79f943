"""Small comparisons of a kernel with torch, which `backend="auto"` runs before it trusts a GPU kernel."""

from collections.abc import Callable

import torch

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.hardware import HardwareErrors
from sdvb_torch.converters.loop import torch_loop
from sdvb_torch.inference import variational
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.scenario import Scenario

_SCENARIO = Scenario(
    antennas=7, users=3, vectors_per_channel=25, constellation=Constellation.qam(16), center_deg=20
)


def _adc() -> SigmaDeltaADC:
    # A small step, so that closed and open bins both occur.
    return SigmaDeltaADC(2, 2, 1.5 * _SCENARIO.input_deviation, _SCENARIO.steering, backend="torch")


def check_adc(kernel: Callable[..., object], device: torch.device) -> None:
    adc, trials = _adc(), _SCENARIO.draw(3)
    inputs, keys = trials.received.to(device), torch.arange(3, device=device)
    built = HardwareErrors(0.1, 5, 0.1).drawn(adc.shaping_like(inputs), _SCENARIO.antennas, keys)
    arguments = inputs, *built, adc.step_like(inputs), adc.bits
    torch.testing.assert_close(kernel(*arguments), torch_loop(*arguments), rtol=0, atol=1e-5)


def check_sdvb(kernel: Callable[..., object], device: torch.device) -> None:
    adc, trials = _adc(), _SCENARIO.draw(3)
    samples = adc(trials.received).to(device)
    controls = torch.tensor([[0.5, 0.9, 0.8, 0.1], [0.7, 1.0, 1.0, 0.0]], dtype=torch.float32, device=device)
    bins = adc.shaping_like(samples), adc.step_like(samples) / 2, adc.open_threshold(samples)
    problem = variational.Problem(samples, trials.channel.to(device), *bins, controls)
    settings = variational.Settings(
        _SCENARIO.constellation.like(samples), 0.0, "interleaved", "exact", 0.0, 0.0, True
    )
    torch.testing.assert_close(
        kernel(problem, settings), variational.run(problem, settings), rtol=2e-3, atol=2e-3
    )


CHECKS = {"adc": check_adc, "sdvb": check_sdvb}
