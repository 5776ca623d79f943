"""The iterations of SD-VB on one tile of vectors; `inference.variational` defines them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from numba.extending import overload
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
from sdvb_torch.kernels.cpu.lanes import (
    Value,
    absolute,
    any_lane,
    epsilon,
    fma,
    fnma,
    join,
    lane_count,
    real,
    sqrt,
    where,
    zero_like,
)
from sdvb_torch.kernels.cpu.moments import (
    Alphabet,
    bin_edges,
    bin_side,
    edge_terms,
    logistic_moments,
    placed_moments,
    standard_moments,
    symbol_moments,
)
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs

ROWS = 4  # rows of a product that stay in registers together; buffers are padded to it
STRETCH = 22  # antennas of a group whose moments are found together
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
    channel: Buffer
    gram: Buffer
    residual: Buffer
    errors: Buffer
    sides: Buffer
    symbols: Buffer
    matched: Buffer
    retreat: Buffer  # the old symbol means minus the new
    movers: np.ndarray  # starts with the users whose retreat is not zero in every lane
    scales: Buffer
    centers: Buffer
    edges: Buffer  # two rows for each bin of a stretch
    output: Buffer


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


class Tiling(NamedTuple):
    """A run is a stretch of vectors that tiles may span: one channel's, or all of them."""

    run_length: int
    tiles_per_run: int
    tiles: int
    shared: bool | None  # None where False would do, so that numba sees it in the type

    @classmethod
    def of(cls, samples: Tensor) -> "Tiling":
        (batch, vectors, _), width = samples.shape, lane_count(torch.finfo(samples.dtype).bits)
        # Lanes share a channel unless that leaves many idle; a channel for each lane costs more loads.
        shared = vectors >= 0.7 * width * -(-vectors // width)
        runs, length = (batch, vectors) if shared else (1, batch * vectors)
        return cls(length, -(-length // width), runs * -(-length // width), shared or None)


def _channel_buffer(like: np.ndarray, shape: tuple[int, int], shared: bool | None) -> Buffer:
    """Scalars if the lanes share their channel, else lanes; chosen by type, when compiling."""


@overload(_channel_buffer)
def _choose_channel_buffer(like: Any, shape: Any, shared: Any) -> Any:
    def of_each_lane(like: Any, shape: Any, shared: Any) -> Any:
        return new_pairs(like, shape)

    def of_all_lanes(like: Any, shape: Any, shared: Any) -> Any:
        return shared_pairs(np.zeros((*shape, 2), like.dtype))

    return of_each_lane if str(shared) == "none" else of_all_lanes


@allocating
def new_tile(job: Job, tiling: Tiling) -> Tile:
    like, (_, antennas, users, _) = job.samples, job.channel.shape
    rows, columns = -(-antennas // ROWS) * ROWS, -(-users // ROWS) * ROWS
    return Tile(
        _channel_buffer(like, (rows, columns), tiling.shared),
        new_pairs(like, (users, columns)),
        new_pairs(like, (rows,)),
        new_pairs(like, (antennas,)),
        new_pairs(like, (antennas,)),
        new_pairs(like, (users,)),
        new_pairs(like, (columns,)),
        new_pairs(like, (users,)),
        np.empty(users, np.int64),
        new_pairs(like, (3, 4)),
        new_pairs(like, (STRETCH,)),
        new_pairs(like, (2 * STRETCH, 3)),
        new_pairs(like, (2 * users + 1,)),
    )


@routine
def load(job: Job, tiling: Tiling, tile: Tile, index: int, is_first: bool) -> tuple[int, int]:
    """Tile `index`, which follows the last one unless `is_first`. Returns its first vector and count."""
    offset = index % tiling.tiles_per_run * tile_width(job.samples)
    first = index // tiling.tiles_per_run * tiling.run_length + offset
    count = min(tile_width(job.samples), tiling.run_length - offset)
    if is_first or offset == 0 or tiling.shared is None:
        _load_channel(job, tile, first, count)
    read_pairs(tile.residual, job.samples, first, count, 1)
    return first, count


@routine
def _load_channel(job: Job, tile: Tile, first: int, count: int) -> None:
    batch, antennas, users, _ = job.channel.shape
    target, source = tile.channel.array, job.channel
    width, vectors = target.shape[-1] // 2, len(job.samples) // batch
    for i in range(antennas):
        for lane in range(width):
            channel = np.uint64((first + min(lane, count - 1)) // vectors)
            for k in range(users):
                target[i, k, lane] = source[channel, i, k, 0]
                target[i, k, width + lane] = source[channel, i, k, 1]
    # gram[k, j] = h_j^H h_k for j >= k
    for k in range(users):
        for i in range(antennas):
            tile.residual[i] = tile.channel[i, k]
        match(tile.matched, tile.channel, tile.residual, k // ROWS * ROWS, antennas, users)
        for j in range(k, users):
            tile.gram[k, j] = tile.matched[j]


@routine
def iterate(job: Job, alphabet: Alphabet, tile: Tile, first: int, count: int, tape: Tape | None) -> int:
    """Returns how many iterations ran."""
    _, antennas, users, _ = job.channel.shape
    zero, prior_mean = splat(job.samples, 0.0), shared_pairs(job.prior_mean)[0]
    for i in range(antennas):
        tile.errors[i] = 0.0
        tile.sides[i] = bin_side(tile.residual[i], job.open_threshold)
    spread = zero
    for k in range(users):
        tile.symbols[k], tile.retreat[k] = prior_mean, 0.0 - prior_mean
        spread = fma(job.prior_variance, real(tile.gram[k, k]), spread)
    biased_users = users if job.prior_mean[0, 0] or job.prior_mean[0, 1] else 0
    misfit = spread_over_antennas(tile.residual, tile.channel, tile.retreat, antennas, range(biased_users))
    energy_floor = fma(epsilon(zero) ** 2, misfit + spread, TINY_ENERGY)

    running, previous = zero + 1.0, zero
    for iteration in range(len(job.controls)):
        gamma = (antennas + job.prior_shape) / (job.prior_rate + misfit + spread + energy_floor)
        spread = _update_errors(job, tile, gamma, iteration)
        match(tile.matched, tile.channel, tile.residual, np.int64(0), antennas, users)
        symbol_spread, movement, movers = _update_symbols(job, alphabet, tile, gamma, iteration, running)
        spread += symbol_spread
        if tape is not None:
            _record(tape, tile, iteration, join(gamma, running), antennas, users)
        misfit = spread_over_antennas(
            tile.residual, tile.channel, tile.retreat, antennas, tile.movers[:movers]
        )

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
    antennas, taps = job.samples.shape[1], shared_pairs(job.taps)
    set_scales(job, tile, job.controls[iteration, 1] * gamma)
    # The moments are one long dependency chain. Short loops over unrelated antennas keep the core busy.
    spread, stride, edges, scales = zero_like(tile.errors[0]), job.group_stride, tile.edges, tile.scales
    for group in range(min(stride, antennas)):
        for start in range(group, antennas, STRETCH * stride):
            count = min(STRETCH, -(-(antennas - start) // stride))
            for n in range(count):
                i = start + n * stride
                lags = min(len(job.taps), antennas - i) - 1
                center = tile.centers[n] = bin_center(tile, taps, i, lags)
                near, far = bin_edges(center, scales[lags, SHARPNESS], job.half_step, tile.sides[i])
                edges[2 * n, 0], edges[2 * n + 1, 0] = near, far
            if not job.logistic:
                _standardize(edges, 2 * count)
            for n in range(count):
                i = start + n * stride
                lags = min(len(job.taps), antennas - i) - 1
                cut = (
                    tile.centers[n],
                    scales[lags, DEVIATION],
                    scales[lags, SHARPNESS],
                    job.half_step,
                    tile.sides[i],
                )
                if job.logistic:
                    mean, variance = logistic_moments(*cut)
                else:
                    mean, variance = placed_moments(*cut, edge_row(edges, 2 * n))
                move_error(tile, taps, i, lags, mean - tile.errors[i])
                spread = fma(variance, scales[lags, ENERGY], spread)
    return both(spread)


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
def fill_edge_terms(edges: Buffer, rows: int) -> None:
    """Even rows start with a bin's near edge, odd ones with its far edge."""
    for n in range(0, rows, 2):
        near, far = edge_terms(edges[n, 0], edges[n + 1, 0])
        edges[n, 1], edges[n, 2], edges[n + 1, 1], edges[n + 1, 2] = near[1], near[2], far[1], far[2]


@inlined
def _standardize(edges: Buffer, rows: int) -> None:
    """Even rows get the moments."""
    fill_edge_terms(edges, rows)
    for n in range(0, rows, 2):
        edges[n, 0], edges[n, 1], edges[n, 2] = standard_moments(edge_row(edges, n), edge_row(edges, n + 1))


@inlined
def edge_row(edges: Buffer, row: int) -> tuple[Value, Value, Value]:
    return edges[row, 0], edges[row, 1], edges[row, 2]


@inlined
def bin_center(tile: Tile, taps: Buffer, antenna: int, lags: int) -> Value:
    pull = tile.residual[antenna]
    if lags > 0:
        pull = add_conjugate_product(pull, taps[1], tile.residual[antenna + 1])
    if lags > 1:
        pull = add_conjugate_product(pull, taps[2], tile.residual[antenna + 2])
    return fnma(pull, tile.scales[lags, INVERSE_ENERGY], tile.errors[antenna])


@inlined
def move_error(tile: Tile, taps: Buffer, antenna: int, lags: int, change: Value) -> None:
    tile.errors[antenna] += change
    tile.residual[antenna] += change
    if lags > 0:
        tile.residual[antenna + 1] = add_product(tile.residual[antenna + 1], taps[1], change)
    if lags > 1:
        tile.residual[antenna + 2] = add_product(tile.residual[antenna + 2], taps[2], change)


@inlined
def _update_symbols(
    job: Job, alphabet: Alphabet, tile: Tile, gamma: Value, iteration: int, running: Value
) -> tuple[Value, Value, int]:
    """Returns tr(H Cov(s) H^H), the squared movement of the means, and the count of `tile.movers`."""
    users, live = job.channel.shape[2], join(running, running) > 0.0
    gamma = job.controls[iteration, 0] * gamma
    step, memory = job.controls[iteration, 2], 1.0 + job.controls[iteration, 3]
    spread, movement, movers = zero_like(gamma), zero_like(gamma), 0
    for k in range(users):
        energy = real(tile.gram[k, k])
        precision = join(gamma * energy, gamma * energy)
        linear = fma(gamma, tile.matched[k], memory * precision * tile.symbols[k])
        mean, variance = symbol_moments(alphabet, 2.0 * linear, 2.0 * precision)
        retreat = step * (tile.symbols[k] - mean)
        tile.symbols[k] -= retreat
        tile.retreat[k] = retreat
        if any_lane(absolute(retreat) > 0.0):  # a sure symbol stays exactly where it is
            tile.movers[movers], movers = k, movers + 1
            for j in range(k + 1, users):
                tile.matched[j] = add_product(tile.matched[j], tile.gram[k, j], retreat)
        spread, movement = fma(both(variance), energy, spread), movement + both(retreat * retreat)
        tile.output[k] = where(live, linear, tile.output[k])
        tile.output[users + k] = where(live, precision, tile.output[users + k])
    return spread, movement, movers


@routine
def match(matched: Buffer, channel: Buffer, residual: Buffer, start: int, antennas: int, users: int) -> None:
    """matched = H^H u, for the users from `start` on."""
    for k in range(start, users, ROWS):
        matched[k] = 0.0
        a = b = c = d = matched[k]
        for i in range(antennas):
            u = residual[i]
            a, b = add_conjugate_product(a, channel[i, k], u), add_conjugate_product(b, channel[i, k + 1], u)
            c, d = (
                add_conjugate_product(c, channel[i, k + 2], u),
                add_conjugate_product(d, channel[i, k + 3], u),
            )
        matched[k], matched[k + 1], matched[k + 2], matched[k + 3] = a, b, c, d


@inlined
def spread_over_antennas(
    residual: Buffer, channel: Buffer, symbols: Buffer, antennas: int, users: Iterable[int]
) -> Value:
    """u += H s over those users; returns ||u||^2."""
    misfit = zero_like(residual[0])
    for i in range(0, antennas, ROWS):
        a, b, c, d = residual[i], residual[i + 1], residual[i + 2], residual[i + 3]
        for k in users:
            s = symbols[k]
            a, b = add_product(a, channel[i, k], s), add_product(b, channel[i + 1, k], s)
            c, d = add_product(c, channel[i + 2, k], s), add_product(d, channel[i + 3, k], s)
        residual[i], residual[i + 1], residual[i + 2], residual[i + 3] = a, b, c, d
        misfit += fma(a, a, b * b) + fma(c, c, d * d)
    return both(misfit)
