"""The iterations of SD-VB on one tile of vectors; `inference.variational` defines them."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from sdvb_torch.inference.variational import TINY_ENERGY, Problem, Settings, antenna_groups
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
from sdvb_torch.kernels.cpu.compiling import allocating, as_array, inlined, routine
from sdvb_torch.kernels.cpu.elementary import epsilon
from sdvb_torch.kernels.cpu.lanes import (
    Value,
    any_lane,
    fma,
    fnma,
    join,
    real,
    seldom,
    sqrt,
    where,
    zero_like,
)
from sdvb_torch.kernels.cpu.moments import (
    Alphabet,
    Cut,
    bin_edges,
    bin_side,
    edge_densities,
    logistic_moments,
    new_priors,
    placed_moments,
    prior_moments,
    read_priors,
    symbol_moments,
)
from sdvb_torch.kernels.cpu.products import (
    Channel,
    fill_gram,
    match,
    new_channel,
    read_channel,
    spread_over_antennas,
)
from sdvb_torch.kernels.cpu.tiling import Tiling
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs

STRETCH = 15  # antennas of a group whose moments are found together
CUT_FIELDS = 5  # in a row of `Tile.cuts`
ENERGY, INVERSE_ENERGY, SHARPNESS, DEVIATION = range(4)  # the columns of `Tile.scales`


class Job(NamedTuple):
    samples: np.ndarray  # [B T, N, 2]
    channel: np.ndarray  # [B, N, K, 2]
    taps: np.ndarray
    controls: np.ndarray
    group_stride: int  # 0 without an ADC
    half_step: float
    open_threshold: float
    logistic: bool
    prior_mean: np.ndarray
    prior_variance: float
    prior_shape: float
    prior_rate: float
    tolerance: float
    output: np.ndarray  # [I, B T, 2 K + 1, 2], as `History.unpacked` reads it


class Tile(NamedTuple):
    channel: Channel
    gram: Buffer
    residual: Buffer
    errors: Buffer
    sides: Buffer
    symbols: Buffer
    matched: Buffer
    retreat: Buffer  # the old symbol means minus the new
    scales: Buffer
    cuts: Buffer  # a row for each antenna of a stretch: its centre, then its `Cut`
    output: Buffer
    priors: Buffer


class Tape(NamedTuple):
    """What a backward pass needs of each iteration."""

    status: Buffer  # gamma, joined with whether the lane still ran
    residual: Buffer  # between the updates of e and of s
    matched: Buffer  # as each user's update saw it
    errors: Buffer  # these two have the start in row 0
    symbols: Buffer


def new_job(problem: Problem, settings: Settings, output: Tensor) -> Job:
    groups = antenna_groups(problem.samples.shape[-1], len(problem.taps), settings.schedule)
    return Job(
        as_array(problem.samples.flatten(0, 1)),
        as_array(problem.channel),
        as_array(problem.taps),
        as_array(problem.controls),
        len(groups),
        float(problem.half_step.detach()),
        float(problem.open_threshold),
        settings.moments == "logistic",
        as_array(output.new_full((1,), settings.constellation.mean)),
        settings.constellation.variance,
        settings.prior_shape,
        settings.prior_rate,
        settings.tolerance,
        as_array(output.flatten(1, 2)),
    )


@allocating
def new_tile(job: Job, tiling: Tiling, alphabet: Alphabet) -> Tile:
    like, (_, antennas, users, _) = job.samples, job.channel.shape
    channel = new_channel(like, antennas, users, tiling.shared)
    return Tile(
        channel,
        new_pairs(like, (users, users)),
        new_pairs(like, (channel.rows,)),
        new_pairs(like, (antennas,)),
        new_pairs(like, (antennas,)),
        new_pairs(like, (users,)),
        new_pairs(like, (channel.columns,)),
        new_pairs(like, (channel.columns,)),
        new_pairs(like, (3, 4)),
        new_pairs(like, (STRETCH * CUT_FIELDS,)),
        new_pairs(like, (2 * users + 1,)),
        new_priors(alphabet),
    )


@routine
def load(job: Job, tiling: Tiling, tile: Tile, index: int, is_first: bool) -> tuple[int, int]:
    """Tile `index`, which follows the last one unless `is_first`. Returns its first vector and count."""
    offset = index % tiling.tiles_per_run * tile_width(job.samples)
    first = index // tiling.tiles_per_run * tiling.run_length + offset
    count = min(tile_width(job.samples), tiling.run_length - offset)
    if is_first or offset == 0 or not tiling.shared:
        read_channel(tile.channel, job.channel, first, count, len(job.samples) // len(job.channel))
        fill_gram(tile.gram, tile.channel, tile.residual, tile.matched)
    read_pairs(tile.residual, job.samples, first, count, 1)
    return first, count


@routine
def iterate(job: Job, alphabet: Alphabet, tile: Tile, first: int, count: int, tape: Tape | None) -> int:
    """Returns how many iterations ran."""
    _, antennas, users, _ = job.channel.shape
    zero, prior_mean = splat(job.samples, 0.0), shared_pairs(job.prior_mean)[0]
    for i in range(antennas):
        tile.errors[i] = 0.0
        tile.sides[i] = bin_side(tile.residual[i], job.open_threshold)
    spread = zero
    read_priors(tile.priors, alphabet, first, count)
    for k in range(users):
        mean, variance = prior_mean, zero + job.prior_variance
        if alphabet.stride:
            mean, variances = prior_moments(alphabet, tile.priors, k)
            variance = both(variances)
        tile.symbols[k], tile.retreat[k] = mean, 0.0 - mean
        spread = fma(variance, real(tile.gram[k, k]), spread)
    biased_users = users if alphabet.stride or job.prior_mean[0, 0] or job.prior_mean[0, 1] else 0
    misfit = spread_over_antennas(tile.residual, tile.channel, tile.retreat, biased_users)
    energy_floor = fma(epsilon(zero) ** 2, misfit + spread, TINY_ENERGY)

    running, previous = zero + 1.0, zero
    for iteration in range(len(job.controls)):
        gamma = (antennas + job.prior_shape) / (job.prior_rate + misfit + spread + energy_floor)
        spread = _update_errors(job, tile, gamma, iteration)
        match(tile.matched, tile.channel, tile.residual, np.int64(0))
        symbol_spread, movement = _update_symbols(job, alphabet, tile, gamma, iteration, running)
        spread += symbol_spread
        if tape is not None:
            _record(tape, tile, iteration, join(gamma, running), antennas, users)
        misfit = spread_over_antennas(tile.residual, tile.channel, tile.retreat, users)

        # Stopped lanes compute on, but keep their outputs.
        tile.output[2 * users] = where(
            join(running, running) > 0.0, join(gamma, misfit), tile.output[2 * users]
        )
        if iteration > 0:
            drift = 1.0 - previous / gamma
            change = fma(drift, drift, movement / (users * job.prior_variance))
            running = where(change < job.tolerance, 0.0, running)
        previous = gamma
        if len(job.output) > 1:
            write_pairs(job.output[iteration], tile.output, first, count)
        elif not any_lane(running > 0.0):
            break
    if tape is None:
        write_pairs(job.output[-1], tile.output, first, count)
    return iteration + 1


@routine
def _record(tape: Tape, tile: Tile, iteration: int, status: Value, antennas: int, users: int) -> None:
    tape.status[iteration] = status
    for i in range(antennas):
        tape.residual[iteration, i], tape.errors[iteration + 1, i] = tile.residual[i], tile.errors[i]
    for k in range(users):
        tape.matched[iteration, k], tape.symbols[iteration + 1, k] = tile.matched[k], tile.symbols[k]


@inlined
def _update_errors(job: Job, tile: Tile, gamma: Value, iteration: int) -> Value:
    """Returns tr(D Cov(e) D^H)."""
    set_scales(job, tile, job.controls[iteration, 1] * gamma)
    spread, antennas = zero_like(tile.errors[0]), job.samples.shape[1]
    for start in range(min(job.group_stride, antennas)):
        while start < antennas:
            stretch = stretch_from(job, start)
            spread += _update_stretch(job, tile, stretch)
            start += stretch.length * stretch.stride
    return both(spread)


class Stretch(NamedTuple):
    """Antennas of one group, with as many taps above each."""

    start: int
    stride: int
    length: int
    lags: int


@inlined
def stretch_from(job: Job, start: int) -> Stretch:
    above = job.samples.shape[1] - 1 - start
    lags = min(len(job.taps) - 1, above)
    # Some processors divide 64 bits several times as slowly.
    later = int(np.int64(np.uint32(above - lags) // np.uint32(job.group_stride)))
    return Stretch(start, job.group_stride, min(STRETCH, later + 1), lags)


@inlined
def _update_stretch(job: Job, tile: Tile, stretch: Stretch) -> Value:
    find_cuts(job, tile, stretch)
    lags, taps = stretch.lags, later_taps(job)
    deviation, sharpness = tile.scales[lags, DEVIATION], tile.scales[lags, SHARPNESS]
    spread = zero_like(deviation)
    for n in range(stretch.length):
        i = stretch.start + n * stretch.stride
        center, cut = stored_cut(tile, n)
        if seldom(job.logistic):
            mean, variance = logistic_moments(center, deviation, sharpness, job.half_step, tile.sides[i])
        else:
            mean, variance = placed_moments(center, deviation, sharpness, job.half_step, tile.sides[i], cut)
        move_error(tile, taps, i, lags, mean)
        spread += variance
    return spread * deviation * deviation * tile.scales[lags, ENERGY]


@inlined
def later_taps(job: Job) -> tuple[Value, Value]:
    """Those after the first; the last stands in for any that are missing."""
    taps, last = shared_pairs(job.taps), len(job.taps) - 1
    return taps[min(1, last)], taps[min(2, last)]


@inlined
def set_scales(job: Job, tile: Tile, gamma: Value) -> None:
    """By the number of taps that fit above the last antenna: the paper's 1, 2 and 1, 5, 6."""
    scales, taps, energy = tile.scales, shared_pairs(job.taps), zero_like(tile.errors[0])
    for lag in range(len(job.taps)):
        energy += both(taps[lag] * taps[lag])
        scales[lag, ENERGY], scales[lag, INVERSE_ENERGY] = energy, 1.0 / energy
        scales[lag, SHARPNESS] = sqrt(2.0 * gamma * energy)
        scales[lag, DEVIATION] = 1.0 / scales[lag, SHARPNESS]


@inlined
def find_cuts(job: Job, tile: Tile, stretch: Stretch) -> None:
    """The moments are one long dependency chain. Short loops over unrelated antennas keep the core busy."""
    lags, taps, cuts = stretch.lags, later_taps(job), tile.cuts
    inverse_energy, sharpness = tile.scales[lags, INVERSE_ENERGY], tile.scales[lags, SHARPNESS]
    for n in range(stretch.length):
        i, row = stretch.start + n * stretch.stride, n * CUT_FIELDS
        pull = tile.residual[i]
        if lags > 0:
            pull = add_conjugate_product(pull, taps[0], tile.residual[i + 1])
        if lags > 1:
            pull = add_conjugate_product(pull, taps[1], tile.residual[i + 2])
        center = fnma(pull, inverse_energy, tile.errors[i])
        near, far = bin_edges(center, sharpness, job.half_step, tile.sides[i])
        cuts[row], cuts[row + 1], cuts[row + 2] = center, near, far
    for n in range(0 if job.logistic else stretch.length):
        row = n * CUT_FIELDS
        cuts[row + 3], cuts[row + 4] = edge_densities(cuts[row + 1], cuts[row + 2])


@inlined
def stored_cut(tile: Tile, n: int) -> tuple[Value, Cut]:
    cuts, row = tile.cuts, n * CUT_FIELDS
    return cuts[row], Cut(cuts[row + 1], cuts[row + 2], cuts[row + 3], cuts[row + 4])


@inlined
def move_error(tile: Tile, taps: tuple[Value, Value], antenna: int, lags: int, error: Value) -> Value:
    """Returns the change."""
    change, tile.errors[antenna] = error - tile.errors[antenna], error
    tile.residual[antenna] += change
    if lags > 0:
        tile.residual[antenna + 1] = add_product(tile.residual[antenna + 1], taps[0], change)
    if lags > 1:
        tile.residual[antenna + 2] = add_product(tile.residual[antenna + 2], taps[1], change)
    return change


@inlined
def _update_symbols(
    job: Job, alphabet: Alphabet, tile: Tile, gamma: Value, iteration: int, running: Value
) -> tuple[Value, Value]:
    """Returns tr(H Cov(s) H^H), and the squared movement of the means."""
    users, live = job.channel.shape[2], join(running, running) > 0.0
    gamma = job.controls[iteration, 0] * gamma
    step, memory = job.controls[iteration, 2], 1.0 + job.controls[iteration, 3]
    spread = movement = zero_like(gamma)
    for k in range(users):
        energy = real(tile.gram[k, k])
        precision = join(gamma * energy, gamma * energy)
        linear = fma(gamma, tile.matched[k], memory * precision * tile.symbols[k])
        mean, variance = symbol_moments(alphabet, tile.priors, k, 2.0 * linear, 2.0 * precision)
        retreat = step * (tile.symbols[k] - mean)
        tile.symbols[k] -= retreat
        tile.retreat[k] = retreat
        for j in range(k + 1, users):
            tile.matched[j] = add_product(tile.matched[j], tile.gram[k, j], retreat)
        spread, movement = fma(both(variance), energy, spread), movement + both(retreat * retreat)
        tile.output[k] = where(live, linear, tile.output[k])
        tile.output[users + k] = where(live, precision, tile.output[users + k])
    return spread, movement
