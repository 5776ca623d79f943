"""Pilots of another power, and the covariance of a user's own channels."""

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from tests.support import QPSK, sweep

RAYLEIGH = {"antennas": 32, "users": 4, "channel": "rayleigh", "normalization": "average"}
SECTORS = {"user_centers_deg": [-45, -15, 15, 45], "user_spreads_deg": [10] * 4}


def nmse(estimate, trials):
    return float((estimate - trials.channel).abs().square().sum() / trials.channel.abs().square().sum())


def estimated(scenario, channels=200):
    trials = scenario.draw(channels, in_order=False)
    return nmse(sd.Receiver(sd.LMMSE(QPSK), None, sd.LMMSEEstimator())(trials).channel, trials)


@pytest.mark.parametrize("amplitude", [0.35, 2])
def test_the_noise_that_a_detector_is_told_does_not_go_by_the_pilots_power(amplitude):
    scenario = sd.Scenario(**RAYLEIGH, snr_db=6, pilots=amplitude * torch.fft.fft(torch.eye(4)))
    trials = scenario.draw(300)
    block = sd.Block.of(trials, None, scenario.column_cov)
    estimate = sd.LMMSEEstimator()(block)
    residual = trials.received - QPSK.points[trials.indices] @ estimate.channel.mT
    told = block.observation(estimate).noise_cov.diagonal().real.mean()
    assert told == pytest.approx(float(residual.abs().square().mean()), rel=0.03)
    assert nmse(sd.LMMSEEstimator()(sd.Block.of(trials)).channel, trials) < 1.15 * nmse(
        estimate.channel, trials
    )

    bare = sd.Block(
        block.samples, block.pilot_samples, block.pilots, None, block.noise_cov, block.channel_cov
    )
    with pytest.warns(UserWarning, match="symbol_energy"):
        bare.observation(estimate)
    receiver = sd.Receiver(sd.LMMSE(QPSK), None, sd.LMMSEEstimator())
    assert torch.equal(receiver.detect(bare).log_probs, receiver(trials).log_probs)


@pytest.mark.parametrize("slices", [1, 3])
def test_a_drop_is_left_out_of_its_covariance_with_all_its_slices(tmp_path, slices):
    white = sd.Scenario(**RAYLEIGH).draw(24).channel.numpy()
    np.save(tmp_path / "h.npy", np.stack([white * 1j**turn for turn in range(slices)], 1))
    np.save(tmp_path / "few.npy", white[:10, None])
    np.save(tmp_path / "R.npy", np.eye(32))
    words = ["receivers=[lmmse_kbest]", "+receivers.lmmse_kbest.quantized=false", "scenario.antennas=32"]
    words += ["scenario.pilots=4", "scenario.channel_axes=BSNK", "scenario.normalization=average"]
    words += ["sweep.values=[-5]", "stop.min_channels=24", "adc.step_sigmas=null"]
    bound = 1 / (1 + 10**-0.5)

    def run(name, file, *more):
        return float(
            sweep(tmp_path / name, *words, f"scenario.channel_file={tmp_path / file}", *more)[0]["nmse"]
        )

    assert bound < run("held out", "h.npy") < 1.2 * bound
    with pytest.raises(ValueError, match=r"10 are too few: it takes 22.*channel_cov_file.*knows_covariance"):
        run("refused", "few.npy")
    assert run("told", "few.npy", f"scenario.channel_cov_file={tmp_path / 'R.npy'}") == pytest.approx(
        bound, rel=0.06
    )


@pytest.mark.parametrize("as_model", [False, True])
def test_users_that_differ_keep_their_own_covariances(as_model):
    common = {
        "antennas": 32,
        "users": 4,
        "spacing_wavelengths": 0.5,
        "normalization": "average",
        "snr_db": 10,
    }
    common["pilots"] = torch.tensor([[1, 1, 1, 1], [1, -1, 1, -1]])
    built_in = sd.Scenario(**common, **SECTORS)

    def model(streams, antennas, users):
        return built_in.draw_from(streams, dtype=streams.dtype).channel

    own = sd.Scenario(**common, channel=model if as_model else built_in.draw(1000, seed=1).channel)
    assert estimated(own) == pytest.approx(estimated(built_in), rel=0.15)


def test_users_that_are_alike_are_pooled_whatever_their_path_loss():
    channels = sd.Scenario(antennas=32, users=4).draw(40).channel * torch.tensor([1, 0.1, 3, 1])
    own = sd.Scenario(antennas=32, users=4, channel=channels, normalization="average", pilots=4)
    shapes = own.channels.held_out_covs[0] / own.channels.held_out_covs[0][:, :1, :1]
    torch.testing.assert_close(shapes, shapes[:1].expand_as(shapes))
    with pytest.raises(ValueError, match="these few channels themselves"):
        sd.Block.of(own.draw(2), None, own.column_cov)


def test_a_sweep_on_the_training_file_is_refused_and_one_on_other_drops_is_not(tmp_path, recwarn):
    for seed, name in enumerate(["train", "test"]):
        np.save(tmp_path / f"{name}.npy", sd.Scenario(antennas=16, users=4).draw(40, seed).channel.numpy())
    scenario = {"antennas": 16, "users": 4, "channel_file": tmp_path / "train.npy", "normalization": "column"}
    loop = {"steps": 3, "channels": 8, "validation_channels": 8, "snrs_db": [0]}
    settings = {"scenario": scenario, "adc.step_sigmas": 1, "train": loop}
    folder = sd.train("oampnet2_qpsk", settings, output_dir=tmp_path / "net").folder
    (tmp_path / "train.npy").rename(tmp_path / "renamed.npy")
    words = (
        "receivers=[oampnet2]",
        "scenario.spacing_wavelengths=1/6",
        f"receivers.oampnet2.detector.checkpoint={folder / 'best.pt'}",
    )
    words += ("scenario.normalization=column",)
    sweep(tmp_path / "a", *words, f"scenario.channel_file={tmp_path}/test.npy")
    assert not [note for note in recwarn if "trained" in str(note.message)]
    with pytest.raises(ValueError, match="trained on the channels of"):
        sweep(tmp_path / "b", *words, f"scenario.channel_file={tmp_path}/renamed.npy")


def test_least_squares_needs_no_covariance_and_so_no_more_drops():
    scenario = sd.Scenario(32, 2, 4, 30, pilots=2, channel=sd.Scenario(32, 2).draw(3).channel)
    trials = scenario.draw(3, in_order=True)
    receiver = sd.Receiver(sd.LMMSE(scenario.constellation), estimator=sd.LSEstimator())
    assert torch.equal(receiver(trials).indices, trials.indices)
