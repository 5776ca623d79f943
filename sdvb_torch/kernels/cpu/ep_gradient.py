"""EP's backward pass to its controls. A tile runs forwards again, keeping its sites, and undoes each pass.

A `pull` is the loss's gradient with respect to something. With S the posterior's covariance, a site's linear
term moves the means by S, and its precision moves the variances by -S^2, entry by entry.
"""

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.inference.propagation import SymbolSettings
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.kernels.cpu.buffers import Buffer, new_lanes, new_pairs, tile_width
from sdvb_torch.kernels.cpu.compiling import as_array, kernel, routine, share
from sdvb_torch.kernels.cpu.ep import (
    MEAN,
    VARIANCE,
    Rule,
    Symbols,
    new_symbols,
    read_equations,
    refine_once,
    reset_sites,
)
from sdvb_torch.kernels.cpu.lanes import fma, imag, join, maximum, real, where, zero_like
from sdvb_torch.kernels.cpu.moments import Alphabet
from sdvb_torch.kernels.cpu.slopes import symbol_pulls
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs
from sdvb_torch.link.constellation import Constellation

CONTROLS = 5


def run(
    gram: Tensor, matched: Tensor, prior: Constellation, settings: SymbolSettings, on_cavity: Evidence
) -> tuple[Tensor, Tensor]:
    """Returns the pulls on the controls [passes, 5] and on the start."""
    seeds = torch.cat(on_cavity, -2).flatten(0, 1)
    pulls = seeds.new_empty(len(seeds), settings.passes * CONTROLS + 1, 2)
    arrays = as_array(gram.flatten(1)), as_array(matched.flatten(0, 1)), as_array(seeds), as_array(pulls)
    _pull(len(seeds) // 16, Alphabet.of(prior), Rule.of(settings, prior), *arrays)
    total = pulls.sum(0).sum(-1)
    return total[:-1].view(-1, CONTROLS), total[-1]


@kernel
def _pull(
    part: int,
    parts: int,
    alphabet: Alphabet,
    rule: Rule,
    grams: np.ndarray,
    matched: np.ndarray,
    seeds: np.ndarray,
    results: np.ndarray,
) -> None:
    (vectors, users, _), passes, width = matched.shape, len(rule.controls), tile_width(matched)
    symbols, staging = new_symbols(matched, users, users, alphabet), new_pairs(matched, (users * users,))
    tape, on_controls = new_pairs(matched, (passes, 2 * users)), new_pairs(matched, (results.shape[1],))
    on_sites, on_cavity = new_pairs(matched, (2 * users,)), new_pairs(matched, (2 * users,))
    on_marginals = new_lanes(matched, (2, 2 * users))
    for tile in share(part, parts, -(-vectors // width)):
        first = tile * width
        count = min(width, vectors - first)
        read_equations(symbols, staging, grams, matched, first, count, True)
        reset_sites(symbols, alphabet, rule, users)
        for done in range(passes):
            for k in range(2 * users):
                tape[done, k] = symbols.sites[k]
            if done < passes - 1:
                refine_once(symbols, alphabet, rule, users, done)
        on_sites.array[:], on_controls.array[:] = 0, 0
        read_pairs(on_cavity, seeds, first, count, np.int64(1))
        for done in range(passes - 1, -1, -1):
            for k in range(2 * users):
                symbols.sites[k] = tape[done, k]
            refine_once(symbols, alphabet, rule, users, done)
            _undo_matching(
                symbols, alphabet, rule, done, tape, on_sites, on_cavity, on_marginals, on_controls
            )
            _undo_marginals(symbols, rule, done, tape, on_marginals, on_sites)
            on_cavity.array[:] = 0
        for k in range(2 * users):  # the first sites are proportional to the start
            on_controls[passes * CONTROLS] += on_sites[k] * tape[0, k] / rule.start
        write_pairs(results, on_controls, first, count)


@routine
def _undo_matching(
    symbols: Symbols,
    alphabet: Alphabet,
    rule: Rule,
    done: int,
    tape: Buffer,
    on_sites: Buffer,
    on_cavity: Buffer,
    on_marginals: Buffer,
    on_controls: Buffer,
) -> None:
    """Takes the pulls on the new sites and the cavities to the old sites, the marginals and the controls."""
    damping, temper, confidence = rule.controls[done, 0], rule.controls[done, 1], rule.controls[done, 2]
    gain, least, users, row = rule.controls[done, 3], rule.controls[done, 4], symbols.columns, done * CONTROLS
    for k in range(users):
        linear, precision = symbols.cavity[k], symbols.cavity[users + k]
        mean, variance = symbols.tilted[k], symbols.tilted[users + k]
        most = confidence * (precision + rule.prior_precision)
        is_capped, total = variance * most < 1.0, 1.0 / maximum(variance, 1.0 / most)
        is_floored = total - precision < least * rule.prior_precision
        new_precision = maximum(total - precision, least * rule.prior_precision)
        new_linear = mean * (new_precision + precision) - linear
        loaded = rule.loading * join(symbols.gram[2 * k, 2 * k], symbols.gram[2 * k + 1, 2 * k + 1])
        change = new_precision - maximum(tape[done, users + k], loaded)
        on_controls[row] += fma(on_sites[k], gain * new_linear - tape[done, k], on_sites[users + k] * change)
        on_controls[row + 3] += damping * on_sites[k] * new_linear
        on_new_linear = damping * gain * on_sites[k]
        on_new_precision = fma(on_new_linear, mean, damping * on_sites[users + k])
        on_controls[row + 4] += where(is_floored, rule.prior_precision * on_new_precision, 0.0)
        on_total = where(is_floored, 0.0, on_new_precision)
        on_most = where(is_capped, on_total, 0.0)
        on_controls[row + 2] += on_most * (precision + rule.prior_precision)
        on_moments = on_new_linear * (new_precision + precision), (on_most - on_total) * total * total
        tempered = temper * linear, temper * precision
        on_linear, on_precision = symbol_pulls(alphabet, tempered, (mean, variance), on_moments)
        on_controls[row + 1] += fma(on_linear, linear, on_precision * precision)

        on_linear = temper * on_linear + on_cavity[k] - on_new_linear
        on_precision = temper * on_precision + on_cavity[users + k] + on_new_linear * mean
        on_precision = where(precision > 0.0, on_precision + confidence * on_most - on_total, 0.0)
        on_sites[k] = (1.0 - damping) * on_sites[k] - on_linear
        on_sites[users + k] = (1.0 - damping) * on_sites[users + k] - on_precision
        sharpness = 1.0 / join(symbols.vectors[VARIANCE, 2 * k], symbols.vectors[VARIANCE, 2 * k + 1])
        center = join(symbols.vectors[MEAN, 2 * k], symbols.vectors[MEAN, 2 * k + 1])
        on_mean = on_linear * sharpness
        on_variance = (0.0 - fma(on_linear, center, on_precision)) * sharpness * sharpness
        on_marginals[MEAN, 2 * k], on_marginals[MEAN, 2 * k + 1] = real(on_mean), imag(on_mean)
        on_marginals[VARIANCE, 2 * k], on_marginals[VARIANCE, 2 * k + 1] = (
            real(on_variance),
            imag(on_variance),
        )


@routine
def _undo_marginals(
    symbols: Symbols, rule: Rule, done: int, tape: Buffer, on_marginals: Buffer, on_sites: Buffer
) -> None:
    """Adds what the pulls on the means and variances do to the sites. S takes the factor's place."""
    users, root, covariance = symbols.columns, symbols.root, symbols.factor
    size = 2 * users
    for j in range(0, size, 2):
        for i in range(0, j + 2, 2):
            a = b = zero_like(on_sites[0])
            for n in range(j, size):
                x = join(root[j, n], root[j + 1, n])
                a, b = fma(x, root[i, n], a), fma(x, root[i + 1, n], b)
            covariance[i, j] = covariance[j, i] = real(a)
            covariance[i, j + 1] = covariance[j + 1, i] = imag(a)
            covariance[i + 1, j] = covariance[j, i + 1] = real(b)
            covariance[i + 1, j + 1] = covariance[j + 1, i + 1] = imag(b)
    for k in range(users):
        on_linear = through_variances = zero_like(on_sites[0])
        for n in range(size):
            x = join(covariance[2 * k, n], covariance[2 * k + 1, n])
            on_linear = fma(x, on_marginals[MEAN, n], on_linear)
            through_variances = fma(x * x, on_marginals[VARIANCE, n], through_variances)
        center = join(symbols.vectors[MEAN, 2 * k], symbols.vectors[MEAN, 2 * k + 1])
        on_precision = on_sites[users + k] - fma(center, on_linear, through_variances)
        loaded = rule.loading * join(symbols.gram[2 * k, 2 * k], symbols.gram[2 * k + 1, 2 * k + 1])
        on_sites[k] += on_linear
        on_sites[users + k] = where(tape[done, users + k] < loaded, 0.0, on_precision)
