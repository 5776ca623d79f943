import numpy as np
import pytest
import torch
from scipy.stats import binomtest

import sdvb_torch as sd
from sdvb_torch.config.schema import ShardConfig, StopConfig
from sdvb_torch.results.counts.quota import Quota
from sdvb_torch.results.counts.statistics import Tally
from tests.support import QPSK, observe


def tally(errors, symbols=1600):
    return Tally.of(symbols, np.asarray(errors))


def population(name):
    """Error counts of many channels of 1,600 symbols."""
    random = np.random.default_rng(1)
    if name == "simulated":
        observation, sent = observe(channels=2000, antennas=16, users=4, vectors_per_channel=400, snr_db=14)
        return torch.count_nonzero(sd.LMMSE(QPSK)(observation).indices != sent, (1, 2)).numpy()
    rates = {
        "even": np.full(100_000, 0.01),
        "heavy-tailed": np.minimum(random.lognormal(-10, 2.5, 100_000), 0.5),
        "rare disasters": np.where(random.random(100_000) < 0.005, 0.3, 0),
    }[name]
    return random.binomial(1600, rates)


@pytest.mark.parametrize("name", ["even", "heavy-tailed", "rare disasters", "simulated"])
@pytest.mark.parametrize("stop", [StopConfig(0, 64, 64), StopConfig(20, 32, 512)])
def test_the_interval_covers_under_the_stopping_rule(name, stop):
    channels, random, quota = population(name), np.random.default_rng(2), Quota(stop, ShardConfig(), 32)
    truth, covered, naive, widths = channels.mean() / 1600, [], [], []
    for _ in range(400):
        total = Tally(1600)
        while not quota.is_met({"ser": total}):
            total += tally(random.choice(channels, 32))
        low, high = total.interval()
        covered.append(low <= truth <= high)
        naive.append(abs(total.mean - truth) <= 1.96 * (total.mean / total.size) ** 0.5)
        widths.append((high - low) / truth)
    assert np.mean(covered) >= 0.93
    assert np.median(widths) < 0.4 if name == "even" else np.mean(naive) < 0.7


def test_one_bad_channel_does_not_meet_min_errors():
    quota = Quota(StopConfig(100, 16, 1000), ShardConfig(), 16)
    assert not quota.is_met({"ser": tally([800] + [0] * 15)})
    assert quota.is_met({"ser": tally([7] * 16)})


def test_no_errors_give_the_exact_bound_on_bad_channels():
    assert tally([0] * 300).interval() == pytest.approx(tuple(binomtest(0, 300).proportion_ci()))


@pytest.mark.parametrize("errors", [[5], [0, 1], [0, 1600], [1600, 1600], [1599, 1600], [3, 3, 3]])
def test_tiny_runs_give_ordered_intervals(errors):
    low, high = tally(errors).interval()
    assert 0 <= low <= tally(errors).mean <= high <= 1 and low < high
