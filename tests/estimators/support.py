import torch

import sdvb_torch as sd

SMALL = {
    "antennas": 12,
    "users": 3,
    "vectors_per_channel": 6,
    "center_deg": 20,
    "spacing_wavelengths": 0.3,
    "pilots": 4,
}
SCENARIO_A = {
    "antennas": 128,
    "users": 16,
    "vectors_per_channel": 100,
    "spacing_wavelengths": 1 / 6,
    "pilots": 16,
}


def block_of(
    order=2, bits=3, channels=2, known=True, dtype=torch.complex64, device="cpu", step_sigmas=None, **changes
):
    """A block and its trials; `order=None` leaves out the ADC."""
    scenario = sd.Scenario(**{**SMALL, **changes})
    trials = scenario.draw(channels, 41, dtype=dtype, device=device)
    step = (step_sigmas or 8 / 2**bits) * scenario.input_deviation
    adc = None if order is None else sd.SigmaDeltaADC(order, bits, step, scenario.steering)
    return sd.Block.of(trials, adc, scenario.column_cov if known else None), trials


def ser(detection, trials):
    return (detection.indices != trials.indices).double().mean().item()


def nmse(channel, trials):
    return ((channel - trials.channel).norm() / trials.channel.norm()).item() ** 2
