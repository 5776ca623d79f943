import itertools
import multiprocessing
import threading

import pytest
import torch
from scipy.stats import kstest

import sdvb_torch as sd
from sdvb_torch.core.backends import load_kernel
from sdvb_torch.core.streams import random_pairs
from sdvb_torch.inference import tree, whitening
from sdvb_torch.kernels.cpu import peak, random
from sdvb_torch.kernels.cpu import threads as kernel_threads
from sdvb_torch.link.channel import sum_of_paths
from tests.support import ORDERS, QPSK, observe


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(("antennas", "users", "paths"), [(1, 1, 1), (13, 3, 4), (48, 16, 20), (1000, 19, 3)])
@pytest.mark.parametrize("unit_norm", [False, True])
def test_the_sector_kernel_and_torch_sum_steering_vectors(dtype, antennas, users, paths, unit_norm):
    generator = torch.Generator().manual_seed(0)
    gains = torch.randn(3, users, paths, dtype=dtype, generator=generator)
    frequencies = torch.randn(3, users, paths, dtype=dtype.to_real(), generator=generator)
    responses = torch.exp(-1j * frequencies.double()[..., None] * torch.arange(antennas))
    expected = torch.einsum("bkl,bkln->bnk", gains.cdouble(), responses)
    expected = expected / expected.norm(dim=1, keepdim=True) if unit_norm else expected
    for run in (load_kernel("sector", "numba"), sum_of_paths):
        error = (run(gains, frequencies, antennas, unit_norm) - expected).abs().max()
        assert error < 4 * (antennas + 16) * torch.finfo(dtype).eps * expected.abs().max()


def test_the_sector_kernel_takes_phases_of_many_turns():
    frequencies = torch.linspace(-40, 40, 1001, dtype=torch.float64).view(-1, 1, 1)
    channel = load_kernel("sector", "numba")(torch.ones_like(frequencies).cdouble(), frequencies, 3, False)
    torch.testing.assert_close(
        channel, torch.exp(-1j * frequencies * torch.arange(3)[:, None]), rtol=0, atol=1e-13
    )


def test_the_streams_are_splitmix64_and_the_kernel_agrees():
    def splitmix(state):
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
        return state ^ state >> 31

    assert (
        splitmix((1234567 + 0x9E3779B97F4A7C15) % 2**64) == 6457827717110365317
    )  # its published first output
    keys = torch.tensor([0, -5, 2**62])
    words = [splitmix((splitmix(key % 2**64) + 7 * 0x9E3779B97F4A7C15) % 2**64) for key in keys.tolist()]
    expected = [[((word >> shift) % 2**23 + 0.5) / 2**23 for shift in (0, 32)] for word in words]
    assert random_pairs(keys, 6, 2, 0.0, torch.float32)[:, 1].tolist() == expected
    for count, variance in itertools.product((1, 17, 1300), (0.0, 0.5)):
        found, exact = (
            run(keys, -(2**40), count, variance, torch.float32) for run in (random.run, random_pairs)
        )
        torch.testing.assert_close(found, exact, rtol=0, atol=5e-6 * variance)


def test_draws_are_normal_and_independent_between_channels_blocks_and_draws():
    streams = sd.Streams(0, range(4), 8)
    rows = torch.cat(
        [each.normal(2**14, dtype=torch.float32) for each in (streams, streams, streams.apart())]
    )
    assert kstest(rows.flatten(), "norm").pvalue > 0.01
    assert (rows.corrcoef() - torch.eye(len(rows))).abs().max() < 4.7 * 2**-7
    assert abs(float((rows[:, 1:] * rows[:, :-1]).mean())) < 4 * rows.numel() ** -0.5


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("antennas", "users", "vectors"), [(1, 1, 1), (2, 5, 3), (40, 16, 9), (21, 19, 1030)]
)
def test_banded_whitening_equals_dense_whitening(order, antennas, users, vectors, threads):
    threads(3)
    sizes = {"antennas": antennas, "users": users, "vectors_per_channel": vectors}
    observation, _ = observe(order, dtype=torch.complex128, **sizes)
    torch.testing.assert_close(observation.normal_equations(), observation.whitened().normal_equations())


@pytest.mark.parametrize(("channels", "users", "vectors"), [(1, 1, 1), (1, 7, 50), (8, 16, 1), (203, 21, 3)])
def test_the_tree_kernel_equals_torch(channels, users, vectors, threads):
    threads(3)
    sizes = {"antennas": 18, "users": users, "vectors_per_channel": vectors}
    equations = observe(2, channels=channels, dtype=torch.complex128, **sizes)[0].normal_equations()
    run = load_kernel("tree", "numba")
    torch.testing.assert_close(run(equations, 0.1 + 0.2j, 0.9), tree.build(equations, 0.1 + 0.2j, 0.9))
    for spoiled in (-1e9, torch.nan):
        equations.gram[-1, 0, 0] = spoiled
        with pytest.raises(torch.linalg.LinAlgError, match="not positive definite"):
            run(equations, 0j, 1.0)


def test_a_dense_covariance_is_factored_once_and_never_mistaken(monkeypatch):
    sizes, factor = [], whitening.checked_inverse_root
    monkeypatch.setattr(
        whitening, "checked_inverse_root", lambda m, what: sizes.append(len(m)) or factor(m, what)
    )
    coupling = sd.Coupling(noise_resistance_ohm=7)
    for seed in range(3):
        observation, _ = observe(coupling=coupling, seed=seed)
        first = observation.normal_equations().gram
    observation.noise_cov *= 2
    assert not torch.allclose(observation.normal_equations().gram, first) and sizes == [13, 13]


@pytest.mark.parametrize("borrowed", [True, False])
def test_threads_share_the_work_and_pass_errors_on(borrowed, monkeypatch):
    if not borrowed:
        monkeypatch.setattr(kernel_threads, "_run_on_team", None)
    meeting, caller = threading.Barrier(2, timeout=60), threading.get_ident()

    def work():
        meeting.wait()
        if threading.get_ident() != caller:
            raise KeyError("from the helper")

    with pytest.raises(KeyError, match="helper"):
        kernel_threads.run_together(work, 2)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_still_has_threads(threads):
    threads(2)
    sd.EP(QPSK)(observe(channels=40)[0])
    child = multiprocessing.get_context("fork").Process(
        target=kernel_threads.run_together, args=(list, 2), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_the_peak_does_every_multiply_add_that_it_counts():
    assert peak.run(3).tolist() == [peak.FLOP_PER_TASK / 2] * 3
