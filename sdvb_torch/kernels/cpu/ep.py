"""`inference.propagation` on lanes: each lane factors its own 2K x 2K matrix."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.inference.linalg import loading, raise_if_failed
from sdvb_torch.inference.propagation import MAX_CONFIDENCE, WHAT_FAILED, Progress, SymbolSettings
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.kernels.cpu.buffers import Buffer, both, new_lanes, new_pairs, tile_width
from sdvb_torch.kernels.cpu.compiling import allocating, as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.lanes import (
    Value,
    all_lanes,
    fma,
    fnma,
    imag,
    join,
    maximum,
    real,
    sqrt,
    zero_like,
)
from sdvb_torch.kernels.cpu.moments import Alphabet, new_priors, prior_moments, read_priors, symbol_moments
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs
from sdvb_torch.link.constellation import Constellation


class Rule(NamedTuple):
    """`SymbolSettings` with what the site updates need to know of the prior."""

    controls: np.ndarray
    start: float
    is_circular: bool
    prior_mean: complex
    prior_precision: float
    loading: float

    @classmethod
    def of(cls, settings: SymbolSettings, constellation: Constellation) -> "Rule":
        prior = constellation.mean, 2 / constellation.variance
        controls = as_array(settings.controls(torch.float64, torch.device("cpu")))
        return cls(
            controls, float(settings.start), settings.is_circular, *prior, loading(constellation.priors.dtype)
        )


class Symbols(NamedTuple):
    """Matrices have n = 2C rows and spare ones, so that blocks of four need no remainder loop.

    The C columns are the K users, and then any interferers, whose sites never move.
    """

    gram: Buffer  # lower triangle; row n holds the matched-filter outputs
    factor: Buffer  # L
    root: Buffer  # L^-T
    vectors: Buffer  # [2, n]: MEAN, VARIANCE
    sites: Buffer  # pairs [2 C]: linear, then precision
    cavity: Buffer  # the same for the users, [2 K]
    tilted: Buffer  # pairs [2 K]: means, then variances
    priors: Buffer
    columns: int


MEAN, VARIANCE = range(2)


def run(
    gram: Tensor,
    matched: Tensor,
    constellation: Constellation,
    settings: SymbolSettings,
    sites: Evidence | None = None,
) -> Progress:
    output = Output.like(matched, matched.shape[-1])
    state = torch.cat(sites, -2) if sites else torch.empty_like(output.cavities)
    tilted, rule = torch.empty_like(state), Rule.of(settings, constellation)
    inputs = as_array(gram.flatten(1)), as_array(matched.flatten(0, 1))
    outputs = *output.arrays(), as_array(tilted.flatten(0, 1)), as_array(state.flatten(0, 1))
    _detect(len(inputs[1]) // 16, Alphabet.of(constellation), rule, *inputs, *outputs, sites is not None)
    mean, variance = tilted.chunk(2, dim=-2)
    return Progress(output.evidence(WHAT_FAILED), (mean, variance), Evidence(*state.chunk(2, dim=-2)))


class Output(NamedTuple):
    cavities: Tensor  # [B, T, 2 K, 2]
    failed: Tensor  # [B T]

    @classmethod
    def like(cls, vectors: Tensor, users: int) -> "Output":
        cavities = vectors.real.new_empty(*vectors.shape[:2], 2 * users, 2)
        return cls(cavities, torch.zeros(vectors.shape[0] * vectors.shape[1], dtype=torch.bool))

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return as_array(self.cavities.flatten(0, 1)), as_array(self.failed)

    def evidence(self, what: str) -> Evidence:
        raise_if_failed(self.failed, what)
        return Evidence(*self.cavities.chunk(2, dim=-2))


@kernel
def _detect(
    part: int,
    parts: int,
    alphabet: Alphabet,
    rule: Rule,
    grams: np.ndarray,
    matched: np.ndarray,
    cavities: np.ndarray,
    failed: np.ndarray,
    tilted: np.ndarray,
    sites: np.ndarray,
    goes_on: bool,
) -> None:
    vectors, users, _ = matched.shape
    width = tile_width(matched)
    symbols = new_symbols(matched, users, users, alphabet)
    staging = new_pairs(matched, (users * users,))
    per_channel, loaded = vectors // len(grams), -1
    for tile in share(part, parts, -(-vectors // width)):
        first = tile * width
        count = min(width, vectors - first)
        channel, last = first // per_channel, (first + count - 1) // per_channel
        read_equations(symbols, staging, grams, matched, first, count, not loaded == channel == last)
        loaded = channel if channel == last else -1
        read_priors(symbols.priors, alphabet, first, count)
        if goes_on:
            read_pairs(symbols.sites, sites, first, count, np.int64(1))
        else:
            reset_sites(symbols, alphabet, rule, users)
        failed[first] = not refine_symbols(symbols, alphabet, rule, users)
        write_pairs(cavities, symbols.cavity, first, count)
        write_pairs(tilted, symbols.tilted, first, count)
        write_pairs(sites, symbols.sites, first, count)


@routine
def read_equations(
    symbols: Symbols,
    staging: Buffer,
    grams: np.ndarray,
    matched: np.ndarray,
    first: int,
    count: int,
    is_new: bool,
) -> None:
    """Reads a tile's matched filters, and if its channel `is_new` the Gram matrix."""
    users = symbols.columns
    if is_new:
        read_pairs(staging, grams, first, count, len(matched) // len(grams))
        for j in range(users):
            for k in range(j + 1):
                put_complex(symbols.gram, j, k, 2.0 * staging[j * users + k])
    read_pairs(staging, matched, first, count, np.int64(1))
    for k in range(users):
        symbols.gram[2 * users, 2 * k] = 2.0 * real(staging[k])
        symbols.gram[2 * users, 2 * k + 1] = 2.0 * imag(staging[k])


@allocating
def new_symbols(like: np.ndarray, users: int, columns: int, alphabet: Alphabet) -> Symbols:
    square = (2 * columns + 5, 2 * columns + 5)
    return Symbols(
        new_lanes(like, square),
        new_lanes(like, square),
        new_lanes(like, square),
        new_lanes(like, (2, square[1])),
        new_pairs(like, (2 * columns,)),
        new_pairs(like, (2 * users,)),
        new_pairs(like, (2 * users,)),
        new_priors(alphabet),
        columns,
    )


@inlined
def put_complex(matrix: Buffer, row: int, column: int, value: Value) -> None:
    """One entry of `linalg.real_matrix`."""
    matrix[2 * row, 2 * column], matrix[2 * row, 2 * column + 1] = real(value), 0.0 - imag(value)
    matrix[2 * row + 1, 2 * column], matrix[2 * row + 1, 2 * column + 1] = imag(value), real(value)


@routine
def reset_sites(symbols: Symbols, alphabet: Alphabet, rule: Rule, users: int) -> None:
    gram, sites, columns = symbols.gram, symbols.sites, symbols.columns
    for k in range(users):
        sites[columns + k] = rule.start * rule.prior_precision
        precision = real(sites[columns + k])
        sites[k] = join(rule.prior_mean.real * precision, rule.prior_mean.imag * precision)
        if alphabet.stride:
            mean, variance = prior_moments(alphabet, symbols.priors, k)
            variance = 0.5 * join(both(variance), both(variance)) if rule.is_circular else variance
            most = MAX_CONFIDENCE * (
                join(gram[2 * k, 2 * k], gram[2 * k + 1, 2 * k + 1]) + rule.prior_precision
            )
            sites[columns + k] = 1.0 / maximum(variance / rule.start, 1.0 / most)
            sites[k] = mean * sites[columns + k]


@routine
def refine_symbols(symbols: Symbols, alphabet: Alphabet, rule: Rule, users: int) -> bool:
    """Returns whether every factorisation succeeded."""
    sound = True
    for done in range(len(rule.controls)):
        sound &= refine_once(symbols, alphabet, rule, users, done)
    return sound


@routine
def refine_once(symbols: Symbols, alphabet: Alphabet, rule: Rule, users: int, done: int) -> bool:
    gram, sites, vectors, columns = symbols.gram, symbols.sites, symbols.vectors, symbols.columns
    damping, temper, confidence = rule.controls[done, 0], rule.controls[done, 1], rule.controls[done, 2]
    gain, least = rule.controls[done, 3], rule.controls[done, 4]
    for k in range(users):
        loaded = rule.loading * join(gram[2 * k, 2 * k], gram[2 * k + 1, 2 * k + 1])
        sites[columns + k] = maximum(sites[columns + k], loaded)
    sound = _solve(symbols, columns)
    for k in range(users):
        precision = 1.0 / join(vectors[VARIANCE, 2 * k], vectors[VARIANCE, 2 * k + 1])
        linear = join(vectors[MEAN, 2 * k], vectors[MEAN, 2 * k + 1]) * precision - sites[k]
        precision = maximum(precision - sites[columns + k], 0.0)
        symbols.cavity[k], symbols.cavity[users + k] = linear, precision

        mean, variance = symbol_moments(alphabet, symbols.priors, k, temper * linear, temper * precision)
        symbols.tilted[k], symbols.tilted[users + k] = mean, variance
        narrowest = 1.0 / (confidence * (precision + rule.prior_precision))
        new_precision = 1.0 / maximum(variance, narrowest) - precision
        new_precision = maximum(new_precision, least * rule.prior_precision)
        sites[k] += damping * (gain * (mean * (new_precision + precision) - linear) - sites[k])
        sites[columns + k] += damping * (new_precision - sites[columns + k])
    return sound


@inlined
def _eight_dots(factor: Buffer, j: int, right: Buffer, first: int, start: int) -> tuple[Value, ...]:
    """Columns `start` to j of rows j and j + 1 of the factor, as pairs, against four rows of `right`."""
    a = b = c = d = zero_like(join(factor[j, 0], factor[j, 0]))
    for k in range(start, j):
        x = join(factor[j, k], factor[j + 1, k])
        a, b = fma(x, right[first, k], a), fma(x, right[first + 1, k], b)
        c, d = fma(x, right[first + 2, k], c), fma(x, right[first + 3, k], d)
    return a, b, c, d


@inlined
def _two(matrix: Buffer, row: int, j: int) -> Value:
    return join(matrix[row, j], matrix[row, j + 1])


@inlined
def _substitute(matrix: Buffer, row: int, j: int, rest: Value, corner: tuple[Value, Value, Value]) -> None:
    """Columns j and j + 1 of a row, through the factor's 2 x 2 block with its diagonal inverted."""
    first = matrix[row, j] = real(rest) * corner[0]
    matrix[row, j + 1] = fnma(corner[1], first, imag(rest)) * corner[2]


@inlined
def _solve(symbols: Symbols, columns: int) -> bool:
    """The Gaussian posterior's means, variances and root. Row n of L comes out as L^-1 (matched + linear).

    A user's two columns go together, which keeps eight sums in flight.
    """
    gram, factor, root, vectors = symbols.gram, symbols.factor, symbols.root, symbols.vectors
    size, sound = 2 * columns, True
    for j in range(0, size, 2):
        a, b, c, d = _eight_dots(factor, j, factor, j, 0)
        a, b, precision = _two(gram, j, j) - a, _two(gram, j + 1, j) - b, symbols.sites[columns + j // 2]
        pivot = real(a) + real(precision)
        inverse = 1.0 / sqrt(pivot)
        link = real(b) * inverse
        next_pivot = fnma(link, link, imag(b)) + imag(precision)
        sound &= all_lanes(join(pivot, next_pivot) > 0.0)
        corner = inverse, link, 1.0 / sqrt(next_pivot)
        # The root's rows past j come out as zeros.
        for i in range(0, j, 4):
            e, f, g, h = _eight_dots(factor, j, root, i, i)
            _substitute(root, i, j, 0.0 - e, corner)
            _substitute(root, i + 1, j, 0.0 - f, corner)
            _substitute(root, i + 2, j, 0.0 - g, corner)
            _substitute(root, i + 3, j, 0.0 - h, corner)
        root[j, j], root[j + 1, j + 1] = inverse, corner[2]
        root[j, j + 1] = (0.0 - link) * inverse * corner[2]
        _substitute(factor, j + 2, j, _two(gram, j + 2, j) - c, corner)
        _substitute(factor, j + 3, j, _two(gram, j + 3, j) - d, corner)
        for i in range(j + 4, size + 1, 4):
            a, b, c, d = _eight_dots(factor, j, factor, i, 0)
            _substitute(factor, i, j, _two(gram, i, j) - a, corner)
            _substitute(factor, i + 1, j, _two(gram, i + 1, j) - b, corner)
            _substitute(factor, i + 2, j, _two(gram, i + 2, j) - c, corner)
            _substitute(factor, i + 3, j, _two(gram, i + 3, j) - d, corner)
        partial = _two(factor, size, j)
        _substitute(factor, size, j, symbols.sites[j // 2], corner)
        factor[size, j], factor[size, j + 1] = (
            factor[size, j] + real(partial),
            factor[size, j + 1] + imag(partial),
        )
    for j in range(0, size, 2):
        mean = variance = zero_like(_two(root, j, j))
        for k in range(j, size):
            x = join(root[j, k], root[j + 1, k])
            mean, variance = fma(x, factor[size, k], mean), fma(x, x, variance)
        vectors[MEAN, j], vectors[VARIANCE, j] = real(mean), real(variance)
        vectors[MEAN, j + 1], vectors[VARIANCE, j + 1] = imag(mean), imag(variance)
    return sound
