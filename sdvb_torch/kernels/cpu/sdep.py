"""`inference.bin_propagation` on lanes, for white noise. Rows are the 2N real dimensions."""

from typing import NamedTuple

import numpy as np
import torch

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.inference.bin_propagation import (
    EXTRA_LOADING,
    HELD,
    INTERFERER_PRECISION,
    MAX_SITE_RATIO,
    MIN_SITE_VARIANCE,
    WHAT_FAILED,
    BinProblem,
    BinSettings,
    widest_site,
)
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.kernels.cpu.banded import (
    combine_rows,
    factor_band,
    invert_band,
    quadratic_form,
    solve_lower_row,
    solve_upper_row,
)
from sdvb_torch.kernels.cpu.buffers import Buffer, new_lanes, new_pairs, tile_width
from sdvb_torch.kernels.cpu.compiling import as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.ep import (
    MEAN,
    Output,
    Rule,
    Symbols,
    new_symbols,
    put_complex,
    refine_symbols,
    reset_sites,
)
from sdvb_torch.kernels.cpu.lanes import Value, fma, fnma, imag, join, maximum, minimum, real, sqrt, zero_like
from sdvb_torch.kernels.cpu.moments import Alphabet, bin_side, gaussian_moments, read_priors
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs
from sdvb_torch.link.constellation import Constellation

WIDEST, NOISE = range(2)
CHUNK = 16  # rows whose outer products are summed while they are in the first-level cache


class Job(NamedTuple):
    samples: np.ndarray  # [B T, N, 2]
    channel: np.ndarray  # [B, N C, 2], for the users and then the interferers
    users: int
    levels: np.ndarray  # [B, 2, 2]: the WIDEST site, and the NOISE in one real dimension
    shaping: np.ndarray  # [2N, width]: D[c + lag, c]
    half_step: float
    open_threshold: float
    blur: float
    passes: int
    warm_up: int
    damping: float
    cavities: np.ndarray
    failed: np.ndarray


class Tile(NamedTuple):
    samples: Buffer
    channel: Buffer
    levels: Buffer
    sites: Buffer  # pairs [N, 2]: linear and precision
    site_moments: Buffer  # [2N, 2]: mean and variance
    factor: Buffer  # the band of S, then of its Cholesky factor
    inverse: Buffer  # the band of S^-1
    whitened: Buffer  # [2N, n + 1]: L^-1 [H, y + D m], then S^-1 of the same
    shaped: Buffer  # one antenna's two rows of D^T S^-1 [H, y + D m]


def run(problem: BinProblem, constellation: Constellation, settings: BinSettings) -> Evidence:
    output = Output.like(problem.samples, problem.users)
    levels = torch.broadcast_tensors(widest_site(problem, constellation), problem.noise_cov / 2)
    job = Job(
        as_array(problem.samples.flatten(0, 1)),
        as_array(problem.channel.flatten(1)),
        problem.users,
        as_array(torch.stack(levels, -1)[..., None].expand(-1, -1, 2)),
        _real_band(problem.shaping, problem.samples.shape[-1]),
        float(problem.half_step),
        float(problem.open_threshold),
        float(problem.blur),
        settings.passes,
        settings.warm_up,
        settings.damping,
        *output.arrays(),
    )
    rules = Rule.of(HELD, constellation), Rule.of(settings.symbols, constellation)
    _detect(len(job.samples) // 16, job, Alphabet.of(constellation), *rules)
    return output.evidence(WHAT_FAILED)


def _real_band(shaping: Shaping, antennas: int) -> np.ndarray:
    parts, lags = as_array(shaping.taps), 2 * np.array(shaping.lags)
    band = np.zeros((antennas, 2, 2 * shaping.reach + 2), parts.dtype)
    band[:, 0, lags] = band[:, 1, lags] = parts[..., 0]
    band[:, 0, lags + 1], band[:, 1, lags[1:] - 1] = parts[..., 1], -parts[:, 1:, 1]
    return np.ascontiguousarray(band.reshape(2 * antennas, -1)[:, : None if shaping.reach else 1])


@kernel
def _detect(part: int, parts: int, job: Job, alphabet: Alphabet, held: Rule, rule: Rule) -> None:
    like, width = job.samples, tile_width(job.samples)
    vectors, antennas, _ = job.samples.shape
    users, columns = job.users, job.channel.shape[1] // antennas
    band, padded = (2 * antennas, job.shaping.shape[1]), (2 * columns + 4) // 4 * 4
    symbols = new_symbols(like, users, columns, alphabet)
    for k in range(users, columns):
        symbols.sites[columns + k] = INTERFERER_PRECISION
    tile = Tile(
        new_pairs(like, (antennas,)),
        new_pairs(like, (antennas * columns,)),
        new_pairs(like, (2,)),
        new_pairs(like, (antennas, 2)),
        new_lanes(like, (2 * antennas, 2)),
        new_lanes(like, band),
        new_lanes(like, band),
        new_lanes(like, (2 * antennas, padded)),
        new_lanes(like, (2, padded)),
    )
    for index in share(part, parts, -(-vectors // width)):
        first = index * width
        count = min(width, vectors - first)
        read_pairs(tile.samples, job.samples, first, count, np.int64(1))
        read_pairs(tile.channel, job.channel, first, count, vectors // len(job.channel))
        read_pairs(tile.levels, job.levels, first, count, vectors // len(job.channel))
        for i in range(antennas):
            tile.sites[i, 0], tile.sites[i, 1] = 0.0, 1 / (job.half_step**2 / 3 + job.blur)
        read_priors(symbols.priors, alphabet, first, count)
        sound = True
        for done in range(job.passes):
            if done:
                _refine_bins(job, tile, symbols, columns)
            sound &= _factor_noise(job, tile, 1 + EXTRA_LOADING * rule.loading)
            _normal_equations(job, tile, symbols.gram, columns)
            if not done:
                reset_sites(symbols, alphabet, rule, users)
            sound &= refine_symbols(symbols, alphabet, held if done < job.warm_up else rule, users)
        job.failed[first] = not sound
        write_pairs(job.cavities, symbols.cavity, first, count)


@routine
def _factor_noise(job: Job, tile: Tile, diagonal_scale: float) -> bool:
    antennas, width, moments = job.samples.shape[1], job.shaping.shape[1], tile.site_moments
    for i in range(antennas):
        variance = 1.0 / tile.sites[i, 1]
        mean = tile.sites[i, 0] * variance
        moments[2 * i, 0], moments[2 * i + 1, 0] = real(mean), imag(mean)
        moments[2 * i, 1], moments[2 * i + 1, 1] = real(variance), imag(variance)
    for r in range(2 * antennas):
        for lag in range(min(width, r + 1)):
            value = zero_like(moments[r, 1])
            for back in range(lag, min(width, r + 1)):
                weights = job.shaping[r - back]
                value = fma(weights[back] * weights[back - lag], moments[r - back, 1], value)
            tile.factor[r, lag] = value if lag else (value + real(tile.levels[NOISE])) * diagonal_scale
    return factor_band(tile.factor, 2 * antennas, width)


@routine
def _normal_equations(job: Job, tile: Tile, gram: Buffer, columns: int) -> None:
    rows, width, size, whitened = 2 * job.samples.shape[1], job.shaping.shape[1], 2 * columns, tile.whitened
    gram.array[:] = 0
    for start in range(0, rows, CHUNK):
        stop = min(start + CHUNK, rows)
        for i in range(start // 2, stop // 2):
            for k in range(columns):
                put_complex(whitened, i, k, tile.channel[i * columns + k])
            for r in range(2 * i, 2 * i + 2):
                value = imag(tile.samples[i]) if r & 1 else real(tile.samples[i])
                for back in range(min(width, r + 1)):
                    value = fma(job.shaping[r - back, back], tile.site_moments[r - back, 0], value)
                whitened[r, size] = value
                solve_lower_row(tile.factor, whitened, r, width, size + 1)
        for j in range(0, size + 1, 2):
            for k in range(0, min(j + 2, size), 4):
                _add_outer_products(gram, j, k, whitened, start, stop)


@inlined
def _add_outer_products(gram: Buffer, j: int, k: int, rows: Buffer, start: int, stop: int) -> None:
    """A 2 x 4 block of gram += rows^T rows."""
    a, b = join(gram[j, k], gram[j + 1, k]), join(gram[j, k + 1], gram[j + 1, k + 1])
    c, d = join(gram[j, k + 2], gram[j + 1, k + 2]), join(gram[j, k + 3], gram[j + 1, k + 3])
    for r in range(start, stop):
        x = join(rows[r, j], rows[r, j + 1])
        a, b = fma(x, rows[r, k], a), fma(x, rows[r, k + 1], b)
        c, d = fma(x, rows[r, k + 2], c), fma(x, rows[r, k + 3], d)
    gram[j, k], gram[j, k + 1], gram[j, k + 2], gram[j, k + 3] = real(a), real(b), real(c), real(d)
    gram[j + 1, k], gram[j + 1, k + 1], gram[j + 1, k + 2], gram[j + 1, k + 3] = (
        imag(a),
        imag(b),
        imag(c),
        imag(d),
    )


@routine
def _refine_bins(job: Job, tile: Tile, symbols: Symbols, columns: int) -> None:
    rows, width, size, shaped = 2 * job.samples.shape[1], job.shaping.shape[1], 2 * columns, tile.shaped
    invert_band(tile.inverse, tile.factor, rows, width)
    for i in range(rows // 2 - 1, -1, -1):
        for r in range(2 * i + 1, 2 * i - 1, -1):
            solve_upper_row(tile.factor, tile.whitened, r, min(width, rows - r), size + 1)
            combine_rows(shaped, r & 1, job.shaping[r], tile.whitened, r, min(width, rows - r), size + 1)
        curvature = join(
            quadratic_form(tile.inverse, job.shaping[2 * i], 2 * i, min(width, rows - 2 * i)),
            quadratic_form(tile.inverse, job.shaping[2 * i + 1], 2 * i + 1, min(width, rows - 2 * i - 1)),
        )
        # Take away what the symbols' uncertainty explains, four columns of the root at a time.
        for j in range(0, size, 4):
            a = b = c = d = zero_like(curvature)
            for k in range(min(j + 4, size)):
                x = join(shaped[0, k], shaped[1, k])
                a, b = fma(x, symbols.root[k, j], a), fma(x, symbols.root[k, j + 1], b)
                c, d = fma(x, symbols.root[k, j + 2], c), fma(x, symbols.root[k, j + 3], d)
            curvature -= fma(a, a, b * b) + fma(c, c, d * d)
        pull = join(shaped[0, size], shaped[1, size])
        for k in range(size):
            pull = fnma(join(shaped[0, k], shaped[1, k]), symbols.vectors[MEAN, k], pull)
        _update_site(job, tile, i, curvature, pull)


@inlined
def _update_site(job: Job, tile: Tile, i: int, curvature: Value, pull: Value) -> None:
    variance, widest = 1.0 / tile.sites[i, 1], tile.levels[WIDEST]
    total_variance = 1.0 / maximum(curvature, 1.0 / (MAX_SITE_RATIO * widest))
    cavity_mean = fnma(pull, total_variance, tile.sites[i, 0] * variance)
    cavity_variance = maximum(total_variance - variance, variance / MAX_SITE_RATIO**2)
    blurred = cavity_variance + job.blur
    deviation, side = sqrt(blurred), bin_side(tile.samples[i], job.open_threshold)
    cut_mean, cut_variance = gaussian_moments(cavity_mean, deviation, 1.0 / deviation, job.half_step, side)
    kept = cavity_variance / blurred
    tilted_mean = fma(kept, cut_mean, job.blur / blurred * cavity_mean)
    tilted_variance = kept * (job.blur + kept * cut_variance)
    narrowest = minimum(MIN_SITE_VARIANCE * job.half_step**2 / 3, 0.5 * cavity_variance)
    weakest = 1.0 / minimum(MAX_SITE_RATIO * cavity_variance, widest)
    precision = maximum(1.0 / maximum(tilted_variance, narrowest) - 1.0 / cavity_variance, weakest)
    linear = fma(tilted_mean, precision, (tilted_mean - cavity_mean) / cavity_variance)
    tile.sites[i, 0] += job.damping * (linear - tile.sites[i, 0])
    tile.sites[i, 1] += job.damping * (precision - tile.sites[i, 1])
