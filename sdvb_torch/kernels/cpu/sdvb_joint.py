"""`inference.joint_variational.sweeps` on SD-VB's tiles."""

import numpy as np
import torch

from sdvb_torch.inference.joint_variational import Sweeps, Swept
from sdvb_torch.inference.variational_problem import Problem, Settings
from sdvb_torch.kernels.cpu.buffers import new_pairs, splat
from sdvb_torch.kernels.cpu.compiling import as_array, kernel, share
from sdvb_torch.kernels.cpu.lanes import fnma, join, real
from sdvb_torch.kernels.cpu.moments import Alphabet, read_priors
from sdvb_torch.kernels.cpu.products import match, spread_over_antennas
from sdvb_torch.kernels.cpu.sdvb_tile import (
    Job,
    load,
    new_job,
    new_tile,
    start_errors,
    update_errors,
    update_symbols,
)
from sdvb_torch.kernels.cpu.tiling import Tiling
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs


def run(problem: Problem, settings: Settings, start: Sweeps) -> Swept:
    users, vectors = problem.channel.shape[-1], problem.samples.shape[1]
    output = problem.samples.new_empty(1, *problem.samples.shape[:2], 2 * users + 1)
    states = [part.clone(memory_format=torch.contiguous_format) for part in start[:3]]
    numbers = torch.cat([start.channel_spread, start.gamma[:, :1, None]], -1).to(output)
    job, tiling = new_job(problem, settings, output), Tiling.of(problem.samples)
    arrays = *(as_array(part.flatten(0, 1)) for part in states), as_array(numbers[:, 0])
    _sweep(
        tiling.tiles // 4, job, tiling, Alphabet.of(settings.constellation), *arrays, vectors, start.passes
    )
    linear, precision = output[0, ..., :-1].chunk(2, -1)
    return Swept(states[0], states[1], output[0, ..., -1].real, linear, precision.real)


@kernel
def _sweep(
    part: int,
    parts: int,
    job: Job,
    tiling: Tiling,
    alphabet: Alphabet,
    residuals: np.ndarray,
    errors: np.ndarray,
    symbols: np.ndarray,
    numbers: np.ndarray,
    vectors: int,
    sweeps: int,
) -> None:
    tile, users = new_tile(job, tiling, alphabet), job.channel.shape[2]
    own, running = new_pairs(job.samples, (users + 1,)), splat(job.samples, 1.0)
    for index in share(part, parts, tiling.tiles):
        first, count = load(job, tiling, tile, index, True)
        start_errors(job, tile)
        read_priors(tile.priors, alphabet, first, count)
        read_pairs(tile.residual, residuals, first, count, np.int64(1))
        read_pairs(tile.errors, errors, first, count, np.int64(1))
        read_pairs(tile.symbols, symbols, first, count, np.int64(1))
        read_pairs(own, numbers, first, count, vectors)
        # A column's spread adds to its symbol's precision, but nothing to the linear term.
        for k in range(users):
            tile.gram[k, k] += own[k]
        gamma = real(own[users])
        for _ in range(sweeps):
            match(tile.matched, tile.channel, tile.residual, np.int64(0))
            for k in range(users):
                tile.matched[k] = fnma(real(own[k]), tile.symbols[k], tile.matched[k])
            update_symbols(job, alphabet, tile, gamma, 0, running)
            spread_over_antennas(tile.residual, tile.channel, tile.retreat, users)
        tile.output[2 * users] = join(update_errors(job, tile, gamma, 0), gamma)
        write_pairs(residuals, tile.residual, first, count)
        write_pairs(errors, tile.errors, first, count)
        write_pairs(job.output[0], tile.output, first, count)
