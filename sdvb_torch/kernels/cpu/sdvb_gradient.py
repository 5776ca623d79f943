"""SD-VB's backward pass. A tile runs forwards again, keeping its states, and then undoes each update.

A `pull` is the loss's gradient with respect to something, in torch's convention for complex numbers.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.inference.variational_gradient import Gradients
from sdvb_torch.inference.variational_problem import Problem, Settings
from sdvb_torch.kernels.cpu.buffers import (
    Buffer,
    add_conjugate_product,
    add_product,
    both,
    new_pairs,
    shared_pairs,
    splat,
    tile_width,
)
from sdvb_torch.kernels.cpu.compiling import allocating, as_array, kernel, routine, share
from sdvb_torch.kernels.cpu.lanes import Value, fma, imag, join, real, zero_like
from sdvb_torch.kernels.cpu.moments import Alphabet, placed_moments, symbol_moments
from sdvb_torch.kernels.cpu.products import match, spread_over_antennas
from sdvb_torch.kernels.cpu.sdvb_tile import (
    Job,
    Stretch,
    Tape,
    Tile,
    find_cuts,
    iterate,
    load,
    move_error,
    new_job,
    new_tile,
    stored_cut,
    stretch_at,
)
from sdvb_torch.kernels.cpu.slopes import cut_pulls, quadrature_rule, symbol_pulls
from sdvb_torch.kernels.cpu.tiling import Tiling
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs


class Arrays(NamedTuple):
    """Complex numbers as a last axis of 2."""

    seeds: np.ndarray  # [V, 2 K]: the pulls on the last linear terms and precisions
    samples: np.ndarray  # [V, N]
    settings: np.ndarray  # [V, 1 + 2 iterations]: on the half-step, then on the controls in pairs
    taps: np.ndarray  # [tiles, taps]; empty if not wanted
    channel: np.ndarray  # [tiles or V, (N + K) K]: on H, then on the Gram matrix; empty if not wanted
    rule: np.ndarray


class Pulls(NamedTuple):
    seeds: Buffer
    residual: Buffer
    errors: Buffer
    symbols: Buffer
    matched: Buffer
    settings: Buffer
    taps: Buffer
    channel: Buffer


def run(
    problem: Problem, settings: Settings, on_linear: Tensor, on_precision: Tensor, wanted: Gradients[bool]
) -> Gradients[Tensor | None]:
    """Returns all gradients, but those of the channel and the taps only where they are `wanted`."""
    (batch, vectors, antennas), users = problem.samples.shape, problem.channel.shape[-1]
    for_channel, for_taps, taps = wanted.channel, wanted.taps, problem.shaping.taps
    tiling, new = Tiling.of(problem.samples), problem.samples.new_zeros
    on_samples = new(batch * vectors, antennas)
    on_settings = new(batch * vectors, 1 + 2 * len(problem.controls))
    rows = tiling.tiles if tiling.shared else batch * vectors
    on_channel = new(rows * for_channel, (antennas + users) * users)
    on_taps = new(tiling.tiles * for_taps, taps.numel())
    job = new_job(problem, settings, new(1, 0, 0, 0))
    seeds = torch.cat([on_linear, on_precision], -1).flatten(0, 1)
    rule = quadrature_rule(job.samples.dtype)
    arrays = Arrays._make([*map(as_array, (seeds, on_samples, on_settings, on_taps, on_channel)), rule])
    _backward(tiling.tiles // 2, job, tiling, Alphabet.of(settings.constellation), arrays)

    channel, on_adc, on_controls = None, *on_settings.sum(0).tensor_split([1])
    if for_channel:
        direct, on_gram = (
            on_channel.view(batch, -1, antennas + users, users).sum(1).split([antennas, users], 1)
        )
        channel = direct + problem.channel @ (on_gram + on_gram.mH).mT
    on_controls = torch.view_as_real(on_controls).view_as(problem.controls)
    return Gradients(
        on_samples.view_as(problem.samples),
        channel,
        on_taps.sum(0).view_as(taps),
        on_adc[0].real + on_adc[0].imag,
        None,
        on_controls,
    )


@kernel
def _backward(part: int, parts: int, job: Job, tiling: Tiling, alphabet: Alphabet, arrays: Arrays) -> None:
    tile, indices = new_tile(job, tiling, alphabet), share(part, parts, tiling.tiles)
    tape, pulls = _new_buffers(job, tile, arrays)
    for index in indices:
        first, count = load(job, tiling, tile, index, index == indices.start)
        iterations = iterate(job, alphabet, tile, first, count, tape)
        read_pairs(pulls.seeds, arrays.seeds, first, count, 1)
        _reverse(job, alphabet, tile, tape, pulls, iterations, arrays)
        write_pairs(arrays.samples, pulls.residual, first, count)
        write_pairs(arrays.settings, pulls.settings, first, count)
        if len(arrays.taps):
            _add_lanes(arrays.taps, pulls.taps, index, count, False)
        if len(arrays.channel):
            _add_lanes(
                arrays.channel, pulls.channel, index if tiling.shared else first, count, not tiling.shared
            )


@allocating
def _new_buffers(job: Job, tile: Tile, arrays: Arrays) -> tuple[Tape, Pulls]:
    like, iterations, (_, antennas, users, _) = job.samples, len(job.controls), job.channel.shape
    tape = Tape(
        new_pairs(like, (iterations + 1,)),
        new_pairs(like, (iterations, antennas)),
        new_pairs(like, (iterations, users)),
        new_pairs(like, (iterations + 1, antennas)),
        new_pairs(like, (iterations + 1, users)),
    )
    for k in range(users):
        tape.symbols[0, k] = shared_pairs(job.prior_mean)[0]
    return tape, Pulls(
        new_pairs(like, (2 * users,)),
        new_pairs(like, (len(tile.residual.array),)),
        new_pairs(like, (antennas,)),
        new_pairs(like, (users,)),
        new_pairs(like, (len(tile.matched.array),)),
        new_pairs(like, (arrays.settings.shape[1],)),
        new_pairs(like, (arrays.taps.shape[1] if len(arrays.taps) else 0,)),
        new_pairs(like, (arrays.channel.shape[1] if len(arrays.channel) else 0,)),
    )


@routine
def _add_lanes(target: np.ndarray, buffer: Buffer, row: int, count: int, apart: bool) -> None:
    width, source = tile_width(target), buffer.array
    for lane in range(count):
        for i in range(target.shape[1]):
            target[row + lane * apart, i, 0] += source[i, lane]
            target[row + lane * apart, i, 1] += source[i, width + lane]


@routine
def _clear(buffer: Buffer) -> None:
    for i in range(len(buffer.array)):
        buffer[i] = 0.0


@routine
def _reverse(
    job: Job, alphabet: Alphabet, tile: Tile, tape: Tape, pulls: Pulls, iterations: int, arrays: Arrays
) -> None:
    _, antennas, users, _ = job.channel.shape
    for buffer in (pulls.residual, pulls.errors, pulls.symbols, pulls.settings, pulls.taps, pulls.channel):
        _clear(buffer)
    tape.status[iterations], on_energy = 0.0, splat(job.samples, 0.0)
    for iteration in range(iterations - 1, -1, -1):
        gamma, controls = real(tape.status[iteration]), job.controls[iteration]
        for i in range(antennas):
            tile.residual[i] = tape.residual[iteration, i]
        on_symbol_gain = _reverse_symbols(job, alphabet, tile, tape, pulls, iteration, on_energy)
        if len(arrays.channel):
            _pull_channel(tile, pulls, antennas, users)
        spread_over_antennas(pulls.residual, tile.channel, pulls.matched, users)
        on_bin_gain = _reverse_errors(job, tile, tape, pulls, iteration, on_energy, arrays.rule) / controls[1]
        pulls.settings[1 + 2 * iteration] = join(on_symbol_gain, on_bin_gain)
        on_log_gamma = fma(controls[0], on_symbol_gain, controls[1] * on_bin_gain)
        on_energy = on_log_gamma * gamma * (-1.0 / (antennas + job.prior_shape))
        for i in range(antennas):
            pulls.residual[i] = fma(on_energy + on_energy, tile.residual[i], pulls.residual[i])
    if len(arrays.channel):
        for k in range(users):
            tile.retreat[k], pulls.matched[k] = 0.0 - tape.symbols[0, k], 0.0
            pulls.channel[(antennas + k) * users + k] += join(job.prior_variance * on_energy, 0.0 * on_energy)
        _pull_channel(tile, pulls, antennas, users)


@routine
def _reverse_symbols(
    job: Job, alphabet: Alphabet, tile: Tile, tape: Tape, pulls: Pulls, iteration: int, on_spread: Value
) -> Value:
    """Leaves the pull on H^H u in `pulls.matched`, and returns that on the symbols' gain."""
    (_, antennas, users, _), controls = job.channel.shape, job.controls[iteration]
    is_last = imag(tape.status[iteration]) - imag(tape.status[iteration + 1])
    gamma, step, memory = controls[0] * real(tape.status[iteration]), controls[2], 1.0 + controls[3]
    match(pulls.matched, tile.channel, pulls.residual, np.int64(0))
    on_gamma = on_step = on_feedback = zero_like(gamma)
    for k in range(users - 1, -1, -1):
        energy = real(tile.gram[k, k])
        symbol = tape.symbols[iteration, k]
        matched = tape.matched[iteration, k]
        precision = join(gamma * energy, gamma * energy)
        evidence = 2.0 * fma(gamma, matched, memory * precision * symbol), 2.0 * precision
        mean, variance = symbol_moments(alphabet, tile.priors, k, *evidence)
        retreat = tile.retreat[k] = step * (symbol - mean)

        on_retreat = pulls.matched[k] - pulls.symbols[k]
        for j in range(k + 1, users):
            on_retreat = add_conjugate_product(on_retreat, tile.gram[k, j], pulls.matched[j])
        on_moments = 0.0 - step * on_retreat, join(on_spread * energy, on_spread * energy)
        on_linear, on_halves = symbol_pulls(alphabet, evidence, (mean, variance), on_moments)
        on_linear = fma(is_last, pulls.seeds[k], 2.0 * on_linear)
        along_symbol = both(on_linear * symbol)
        on_precision = fma(
            is_last, real(pulls.seeds[users + k]), fma(memory, along_symbol, 2.0 * both(on_halves))
        )

        pulls.matched[k] = gamma * on_linear
        pulls.symbols[k] += fma(step, on_retreat, memory * precision * on_linear)
        on_gamma += fma(on_precision, energy, both(on_linear * matched))
        on_step = on_step + both(on_retreat * (symbol - mean))
        on_feedback = fma(real(precision), along_symbol, on_feedback)
        if len(pulls.channel.array):
            row = (antennas + k) * users
            pulls.channel[row + k] += join(fma(on_spread, both(variance), on_precision * gamma), 0.0 * gamma)
            for j in range(k + 1, users):
                pulls.channel[row + j] = add_conjugate_product(
                    pulls.channel[row + j], retreat, pulls.matched[j]
                )
    pulls.settings[2 + 2 * iteration] = join(on_step, on_feedback)
    return on_gamma * real(tape.status[iteration])


@routine
def _pull_channel(tile: Tile, pulls: Pulls, antennas: int, users: int) -> None:
    """From the two products, u += H retreat and H^H u."""
    for i in range(antennas):
        on_residual, residual = pulls.residual[i], tile.residual[i]
        for k in range(users):
            total = add_conjugate_product(pulls.channel[i * users + k], tile.retreat[k], on_residual)
            pulls.channel[i * users + k] = add_conjugate_product(total, pulls.matched[k], residual)


@routine
def _reverse_errors(
    job: Job, tile: Tile, tape: Tape, pulls: Pulls, iteration: int, on_spread: Value, rule: np.ndarray
) -> Value:
    """Takes the tile's u and e back to the iteration's start, and returns the pull on ln gamma."""
    gamma = job.controls[iteration, 1] * real(tape.status[iteration])
    on_log_deviation = zero_like(tile.errors[0])
    for index in range(len(job.stretches) - 1, -1, -1):
        stretch = stretch_at(job, index, gamma)
        on_log_deviation += _reverse_stretch(job, tile, tape, pulls, iteration, stretch, on_spread, rule)
    return -0.5 * both(on_log_deviation)


@routine
def _reverse_stretch(
    job: Job,
    tile: Tile,
    tape: Tape,
    pulls: Pulls,
    iteration: int,
    stretch: Stretch,
    on_spread: Value,
    rule: np.ndarray,
) -> Value:
    """Returns the pull on the logarithm of the bins' deviation."""
    find_cuts(job, tile, stretch)  # an update leaves its own centre where it was
    taps, lags, inverse_energy, sharpness = stretch.taps, job.lags, 1.0 / stretch.energy, stretch.sharpness
    deviation = 1.0 / sharpness
    on_variance, on_deviations = on_spread * stretch.energy * deviation, zero_like(deviation)
    for n in range(stretch.length):
        i = stretch.start + n * stretch.stride
        undo = move_error(job, tile, stretch, i, tape.errors[iteration, i])
        on_change = pulls.residual[i]
        for slot in range(1, stretch.slots):
            on_change = add_conjugate_product(on_change, taps[slot], pulls.residual[i + lags[slot]])
        center, cut = stored_cut(tile, n)
        on_center, on_deviation, on_width = cut_pulls(
            (center, sharpness, job.half_step, tile.sides[i]),
            cut,
            (pulls.errors[i] + on_change, on_variance),
            rule,
        )
        on_deviations += on_deviation
        on_window = 0.0 - on_center * inverse_energy
        pulls.errors[i] = on_center - on_change
        pulls.residual[i] += on_window
        pulls.settings[0] += on_width
        if len(pulls.taps.array):
            # The column's energy sets the centre, the deviation and the weight of the variance.
            _, variance = placed_moments(center, deviation, sharpness, job.half_step, tile.sides[i], cut)
            on_log_energy = on_center * (tile.errors[i] - center) + deviation * (
                on_variance * variance - 0.5 * on_deviation
            )
            on_size, first = 2.0 * both(on_log_energy) * inverse_energy, min(i, len(job.taps) - 1) * len(lags)
            for slot in range(1, stretch.slots):
                row, on_tap = i + lags[slot], fma(on_size, taps[slot], pulls.taps[first + slot])
                on_tap = add_conjugate_product(on_tap, 0.0 - undo, pulls.residual[row])
                pulls.taps[first + slot] = add_conjugate_product(on_tap, on_window, tile.residual[row])
        for slot in range(1, stretch.slots):
            row = i + lags[slot]
            pulls.residual[row] = add_product(pulls.residual[row], taps[slot], on_window)
    return on_deviations * deviation
