"""How other tools number antennas, leave subcarriers empty and place delays."""

import math
import warnings

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.core.tensors import power
from sdvb_torch.estimators.delay_window import fitting_delays
from tests.support import QPSK, sweep


def paths(delays, gains, channels=8, subcarriers=32):
    """[B, F, 8, 2]."""
    taps = sd.Streams(0, [0], channels).normal(len(delays), 8, 2) * torch.tensor(gains)[:, None, None]
    turns = torch.fft.fftfreq(subcarriers)[:, None] * torch.tensor(delays)
    return torch.einsum("fl,blnk->bfnk", torch.exp(-2j * math.pi * turns), taps)


def wideband(channel, **changes):
    return sd.Scenario(
        8,
        2,
        4,
        40,
        subcarriers=32,
        channel=channel,
        **{"delay_taps": 6, "pilots": 2, "normalization": "average"} | changes,
    )


def nmse(estimate, trials):
    return power(torch.as_tensor(estimate) - trials.channel).sum() / power(trials.channel).sum()


@pytest.mark.parametrize("order", ["columns", [0, 2, 4, 6, 1, 3, 5, 7]])
def test_a_panel_numbered_by_columns_is_the_same_panel(order):
    panel = sd.Scenario(8, 2, rows=2, elevation_deg=20).draw(64).channel
    theirs = torch.stack([panel[:, 4 * row + column] for column in range(4) for row in range(2)], 1)
    told = theirs[0] @ theirs[0].mH + torch.eye(8)
    scenario = sd.Scenario(8, 2, rows=2, channel=theirs, antenna_order=order, channel_cov=told)
    torch.testing.assert_close(scenario.draw(64, in_order=True).channel, panel)
    ours = sd.Scenario(
        8, 2, rows=2, channel=panel, antenna_order="rows", channel_cov=panel[0] @ panel[0].mH + torch.eye(8)
    )
    torch.testing.assert_close(scenario.column_cov.to(told), ours.column_cov.to(told))


@pytest.mark.parametrize("order", [[], [0, 1], [0, 0, 1, 2], [1, 2, 3, 4], "diagonal"])
def test_an_order_must_name_each_antenna_once(order):
    with pytest.raises(ValueError, match="antenna_order"):
        sd.Scenario(4, 1, channel=torch.ones(1, 4, 1, dtype=torch.complex64), antenna_order=order)


def test_a_planar_file_must_state_its_order(tmp_path):
    np.save(tmp_path / "h.npy", sd.Scenario(16, 4).draw(16).channel.numpy())
    words = f"scenario.channel_file={tmp_path / 'h.npy'}", "scenario.rows=4", "scenario.normalization=column"
    with pytest.raises(ValueError, match="antenna_order=rows or columns"):
        sweep(tmp_path / "run", *words, "receivers=[mf_vb]", "scenario.channel_axes=BNK")


def test_a_design_on_few_drops_is_refused():
    with pytest.raises(ValueError, match=r"your 8 drops.*give 64"):
        sd.designed_adc(sd.Scenario(16, 2, channel=sd.Scenario(16, 2).draw(8).channel), 2, 1)


def test_empty_subcarriers_are_found():
    channel = paths([0.0], [1.0]).index_fill(1, torch.tensor([0, 7]), 0)
    trials = wideband(channel).draw(4, in_order=True)
    assert trials.indices.shape[1] == 4 * 30
    assert torch.equal(sd.Receiver(sd.LMMSE(QPSK))(trials).indices, trials.indices)


def test_a_channel_that_is_zero_wherever_symbols_are_sent_is_refused():
    channel = paths([0.0], [1.0])
    channel[2, 1:] = 0
    with pytest.raises(ValueError, match="zero column"):
        wideband(channel, empty_subcarriers=[0], normalization="column", skip_blocked=False)


def test_weak_energy_outside_the_delays_is_told_to_the_user_and_the_detector():
    trials = wideband(paths([0.0, 12.0], [1.0, 0.07])).draw(8, in_order=True)
    with pytest.warns(UserWarning, match="outside the delays 0 to 5"):
        channel, error_cov = sd.LSEstimator()(sd.WidebandBlock.of(trials))
    told = error_cov.diagonal(0, -2, -1).real.sum(-1).mean().item()
    assert power(channel - trials.channel).sum((2, 3)).mean() == pytest.approx(told, 0.3)


def test_early_paths_can_be_declared():
    trials = wideband(paths([-2.0, 1.5], [1.0, 1.0]), first_delay=-2).draw(8, in_order=True)
    with warnings.catch_warnings(action="error"):
        assert nmse(sd.LSEstimator()(sd.WidebandBlock.of(trials)).channel, trials) < 1e-3


def detected(words, **capture):
    np.savez("in.npz", quantized=False, samples_axes="BTFN", **capture)
    main(["detect", "in.npz", "-o", "out.npz", "--constellation", "QPSK", "--detector", "ep", *words.split()])
    return np.load("out.npz")


def test_detect_finds_delays_between_the_samples_and_names_a_short_window(in_scratch):
    trials = wideband(paths([-0.6, 3.3], [1.0, 1.0])).draw(8, in_order=True)
    capture = {name: getattr(trials, name) for name in ("pilots", "noise_cov")}
    capture |= {"samples": trials.received, "pilot_samples": trials.pilot_received, "pilots_axes": "PFK"}
    words = "--estimator ls --subcarrier-order fft --first-delay -1 --delay-taps"
    assert nmse(detected(f"{words} 6", **capture)["channel"], trials) < 1e-3
    with pytest.warns(UserWarning, match="raise --delay-taps"):
        fitting_delays(
            lambda delays: sd.WidebandBlock(
                trials.received, trials.pilot_received, trials.pilots, None, trials.noise_cov, delays=delays
            ),
            -1,
            2,
        )


@pytest.mark.parametrize("output", ["fft", "given"])
def test_detect_reads_priors_in_the_order_of_the_channel(output, in_scratch):
    trials = wideband(paths([0.0, 1.0], [1.0, 1.0]), empty_subcarriers=[0]).draw(2)
    in_fft_order = trials.indices.view(2, 4, 31, 2)
    rising = in_fft_order.roll(16, 2).flatten(1, 2)
    found = detected(
        f"--channel-axes BFNK --subcarrier-order centred --empty-subcarriers 0 --output-order {output}",
        samples=1e3**0.5 * torch.randn_like(trials.received),  # so that only the priors decide
        channel=torch.fft.fftshift(trials.channel, 1),
        noise_cov=1e3,
        prior_llrs=20.0 * torch.stack([rising >> 1, rising & 1], -1) - 10,
    )
    assert np.array_equal(found["indices"], rising if output == "given" else trials.indices)
    assert found["subcarrier_order"] == ("centred" if output == "given" else "fft")
