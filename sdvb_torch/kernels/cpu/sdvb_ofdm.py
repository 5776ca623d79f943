"""SD-VB under OFDM. The lanes hold OFDM symbols, and each of the F rows of one has a narrowband tile.

A tile's residual is a time sample while e is updated, and a subcarrier while s is.
"""

import numpy as np

from sdvb_torch.inference.variational_problem import TINY_ENERGY, History, Problem, Settings
from sdvb_torch.kernels.cpu.buffers import Buffer, aligned_zeros, as_pairs, new_pairs, splat, tile_width
from sdvb_torch.kernels.cpu.compiling import allocating, kernel, share
from sdvb_torch.kernels.cpu.elementary import epsilon
from sdvb_torch.kernels.cpu.fourier import Plan, transform
from sdvb_torch.kernels.cpu.lanes import any_lane, fma
from sdvb_torch.kernels.cpu.moments import Alphabet
from sdvb_torch.kernels.cpu.products import fill_gram, match, new_channel, read_channel, spread_over_antennas
from sdvb_torch.kernels.cpu.sdvb_tile import (
    Job,
    Tile,
    keep_status,
    new_job,
    new_tile,
    place,
    start_errors,
    start_symbols,
    still_running,
    update_errors,
    update_symbols,
)
from sdvb_torch.kernels.cpu.tiling import Tiling
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs


def run(problem: Problem, settings: Settings) -> History:
    grid, (stacked, _, users) = problem.grid, problem.channel.shape
    assert grid is not None
    slots = len(problem.controls) if settings.trace else 1
    tiling = Tiling.of(problem.samples[: stacked // grid.count])
    output = problem.samples.new_empty(slots, stacked, problem.samples.shape[1], 2 * users + 1)
    job = new_job(problem, settings, output)
    rows = np.array(grid.occupied + grid.guards, np.int64)
    _detect(
        tiling.tiles,
        job,
        tiling,
        Alphabet.of(settings.constellation),
        Plan.of(grid.size, job.samples.dtype),
        rows,
    )
    return History.unpacked(output)


@kernel
def _detect(
    part: int, parts: int, job: Job, tiling: Tiling, alphabet: Alphabet, plan: Plan, rows: np.ndarray
) -> None:
    like, padded = job.samples, new_channel(job.samples, job.samples.shape[1], 0, True).rows
    # An odd distance between the rows keeps the FFT's columns out of one set of the cache.
    residuals = aligned_zeros(like, (len(rows), padded + 1, 2 * tile_width(like)))
    tiles = [new_tile(job, tiling, alphabet, as_pairs(residuals[row])) for row in rows]
    for index in share(part, parts, tiling.tiles):
        first, count = place(job, tiling, index)
        _iterate(job, alphabet, plan, rows, tiles, as_pairs(residuals), first, count)


@allocating
def _iterate(
    job: Job,
    alphabet: Alphabet,
    plan: Plan,
    rows: np.ndarray,
    tiles: list[Tile],
    residuals: Buffer,
    first: int,
    count: int,
) -> None:
    """The occupied `rows` come first, and `tiles` lie as they do."""
    (_, antennas, users, _), size = job.channel.shape, len(rows)
    vectors = len(job.samples) // size
    zero = splat(job.samples, 0.0)
    scratch = new_pairs(job.samples, (2, size))
    occupied, none = job.output.shape[1] // vectors, np.int64(0)
    for at, tile in enumerate(tiles):
        if at < occupied:
            read_channel(
                tile.channel,
                job.channel,
                at * vectors + first,
                count,
                job.output.shape[1] // len(job.channel),
            )
            fill_gram(tile.gram, tile.channel, tile.residual, tile.matched)
        read_pairs(tile.residual, job.samples, rows[at] * vectors + first, count, np.int64(1))
        start_errors(job, tile)
    transform(plan, residuals, antennas, scratch, np.bool_(False))
    spread = misfit = zero
    for at, tile in enumerate(tiles):
        if at < occupied:
            own_spread, own_misfit = start_symbols(job, alphabet, tile, at * vectors + first, count)
            spread, misfit = spread + own_spread, misfit + own_misfit
        else:
            misfit += spread_over_antennas(tile.residual, tile.channel, tile.retreat, none)
    energy_floor = fma(epsilon(zero) ** 2, misfit + spread, TINY_ENERGY)

    running, previous = zero + 1.0, zero
    for iteration in range(len(job.controls)):
        gamma = (size * antennas + job.prior_shape) / (job.prior_rate + misfit + spread + energy_floor)
        spread = misfit = movement = zero
        if len(job.stretches):
            transform(plan, residuals, antennas, scratch, np.bool_(True))
            for tile in tiles:
                spread += update_errors(job, tile, gamma, iteration)
            transform(plan, residuals, antennas, scratch, np.bool_(False))
        for at, tile in enumerate(tiles):
            if at < occupied:
                match(tile.matched, tile.channel, tile.residual, none)
                own_spread, own_movement = update_symbols(job, alphabet, tile, gamma, iteration, running)
                spread, movement = spread + own_spread, movement + own_movement
            misfit += spread_over_antennas(tile.residual, tile.channel, tile.retreat, users * (at < occupied))
        for at in range(occupied):
            keep_status(tiles[at], users, running, gamma, misfit * (1 / size))
            if len(job.output) > 1:
                write_pairs(job.output[iteration], tiles[at].output, at * vectors + first, count)
        if iteration > 0:
            running = still_running(job, running, previous, gamma, movement, users * occupied)
        previous = gamma
        if len(job.output) == 1 and not any_lane(running > 0.0):
            break
    for at in range(occupied):
        write_pairs(job.output[-1], tiles[at].output, at * vectors + first, count)
