"""SD-VB's backward pass in two launches: one runs forwards again with a tape, and one undoes each update.

A `pull`, named `on_...`, is the loss's gradient with respect to something, in torch's convention for complex
numbers. The pull on the channel is a sum of outer products, which one matrix product adds up afterwards.
"""

import inspect
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sdvb_torch.core.devices import constant, elements_at_once
from sdvb_torch.core.tensors import halved, real_parts
from sdvb_torch.inference.variational_gradient import Gradients
from sdvb_torch.inference.variational_problem import Problem, Settings
from sdvb_torch.kernels.cuda import sdvb
from sdvb_torch.kernels.cuda.launching import MAX_OFFSET, WARP, Launch, Variant, launchable
from sdvb_torch.kernels.cuda.moments import symbol_moments
from sdvb_torch.kernels.cuda.slopes import RULE, bin_pulls, symbol_pulls
from sdvb_torch.kernels.cuda.threadwise import (
    BLOCK,
    add_conjugate_product,
    add_product,
    as_state,
    bin_side,
    by_vector,
    copy,
    get,
    match,
    padded_users,
    put,
    spread_over_antennas,
)

FLOATS_AN_ELEMENT = 8  # of `elements_at_once`; the rest is for the copies that the channel's product takes


def variant(problem: Problem, *_: object) -> Variant | None:
    fits = problem.samples.dtype == torch.complex64 and 2 * BLOCK * _floats_a_vector(problem) < MAX_OFFSET
    return {"BLOCK": BLOCK} if fits else None


def _floats_a_vector(problem: Problem) -> int:
    """Bounds what one vector takes of any array, and what one channel does."""
    antennas, columns = problem.channel.shape[1], padded_users(problem.channel.shape[2])
    taped = len(problem.controls) * (2 * antennas + 2 * columns + 1)
    return 2 * max(taped, antennas * len(problem.shaping.lags), columns * max(antennas, columns))


def run(
    constants: Variant,
    problem: Problem,
    settings: Settings,
    on_linear: Tensor,
    on_precision: Tensor,
    wanted: Gradients[bool],
) -> Gradients[Tensor | None]:
    (batch, vectors, antennas), users = problem.samples.shape, problem.channel.shape[-1]
    device, iterations, columns = problem.samples.device, len(problem.controls), padded_users(users)
    most = min(FLOATS_AN_ELEMENT * elements_at_once(device, 2**24), MAX_OFFSET)
    if batch * vectors > BLOCK and (batch * vectors + BLOCK) * _floats_a_vector(problem) >= most:
        return _in_halves(constants, problem, settings, on_linear, on_precision, wanted)
    forward = sdvb.prepared(constants | {"LOGISTIC": False}, problem, settings._replace(trace=True), True)
    forward.start(device)
    samples, slots = forward.arguments["samples"], len(problem.shaping.lags)

    def state(*rows: int) -> Tensor:
        return samples.new_zeros(*rows, *samples.shape[1:])

    arguments: dict[str, Any] = forward.arguments | {
        "seeds": as_state(torch.cat([on_linear, on_precision], -1)),
        "rule": constant(RULE, torch.float32, device),
        "on_residual": state(antennas + 1),
        "on_errors": state(antennas),
        "on_symbols": state(users),
        "on_energies": state(users + 1),  # of the columns; then on the half-step, and on the first spread
        "on_controls": state(iterations, 2),
        "on_taps": state(max(antennas * slots * wanted.taps, 1)),
        # Of each iteration: the retreats, the pull on H^H u, and the pull on its last u.
        "factors": state(iterations if wanted.channel else 1, 2 * columns + antennas),
        "for_channel": int(wanted.channel),
        "for_taps": int(wanted.taps),
    }
    read = inspect.signature(_reverse.fn).parameters.keys() & arguments.keys()
    options = {"num_warps": BLOCK // WARP, "maxnreg": 168}
    Launch(_reverse, forward.programs, {name: arguments[name] for name in read}, constants, options).start(
        device
    )

    def found(name: str) -> Tensor:
        return by_vector(arguments[name], batch, vectors)

    on_samples, on_energies = found("on_residual")[..., :antennas], found("on_energies").sum(1)
    on_channel = on_taps = None
    if wanted.channel:
        residuals = by_vector(arguments["tape"][:, antennas : 2 * antennas], batch, vectors)
        on_channel = _on_channel(problem, settings, found("factors"), residuals, on_samples, on_energies)
    if wanted.taps:
        on_taps = found("on_taps").sum((0, 1)).view(antennas, slots).sum_to_size(problem.shaping.taps.shape)
    on_controls = real_parts(found("on_controls").sum((0, 1))).flatten(1)
    return Gradients(on_samples, on_channel, on_taps, on_energies[:, -1].real.sum(), None, on_controls)


def _on_channel(
    problem: Problem,
    settings: Settings,
    factors: Tensor,
    residuals: Tensor,
    on_samples: Tensor,
    on_energies: Tensor,
) -> Tensor:
    """Adds up what reaches H through u += H retreats, H^H u, the Gram matrix and the start."""
    prior, users = settings.constellation, problem.channel.shape[-1]
    factors, columns = factors.flatten(1, 2), padded_users(users)
    retreats, on_matched = factors[..., :users], factors[..., columns : columns + users]
    on_diagonal = on_energies[:, :-1].real + prior.variance * on_energies[:, -1:].imag
    on_gram = (on_matched.mT @ retreats.conj()).tril(-1) + torch.diag_embed(on_diagonal)
    return (
        factors[..., 2 * columns :].mT @ retreats.conj()
        + residuals.flatten(1, 2).mT @ on_matched.conj()
        + problem.channel @ (on_gram + on_gram.mH)
        - on_samples.sum(1)[..., None] * prior.mean.conjugate()
    )


def _in_halves(
    constants: Variant,
    problem: Problem,
    settings: Settings,
    on_linear: Tensor,
    on_precision: Tensor,
    wanted: Gradients[bool],
) -> Gradients[Tensor | None]:
    axis, halves = halved(problem.samples, problem.channel)
    parts = zip(halves, on_linear.chunk(2, axis), on_precision.chunk(2, axis), strict=True)
    results = [
        run(
            constants, problem._replace(samples=samples, channel=channel), settings, linear, precision, wanted
        )
        for (samples, channel), linear, precision in parts
    ]
    were_cut = ("samples",) if axis else ("samples", "channel")
    return Gradients._make(
        first if first is None else torch.cat([first, second], axis) if name in were_cut else first + second
        for name, first, second in zip(Gradients._fields, *results, strict=True)
    )


@triton.jit
def _add(state: tl.tensor, row: tl.tensor, pitch: tl.tensor, re: tl.tensor, im: tl.tensor) -> None:
    old_re, old_im = get(state, row, pitch)
    put(state, row, pitch, old_re + re, old_im + im)


@triton.jit
def _undo_error(
    i: tl.tensor,
    antennas: tl.tensor,
    pitch: tl.tensor,
    converter: tl.tuple,
    states: tl.tuple,
    pulls: tl.tuple,
    gamma: tl.tensor,
    on_spread: tl.tensor,
    for_taps: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """Takes u and e back to before antenna i's update. Returns the pulls on ln(gamma) and the half-step."""
    taps, lags, slots, bins, rule = converter
    samples, residual, errors, earlier_errors = states
    on_residual, on_errors, on_taps = pulls
    taps += 2 * i * slots
    zero, energy = tl.zeros_like(gamma), tl.full([], 0.0, tl.float32)
    window_re, window_im, on_change_re, on_change_im = zero, zero, zero, zero
    for slot in range(slots):
        row, tap = tl.minimum(i + tl.load(lags + slot), antennas), get(taps, slot, 1)
        u_re, u_im = get(residual, row, pitch)
        on_re, on_im = get(on_residual, row, pitch)
        window_re, window_im = add_conjugate_product(window_re, window_im, tap, u_re, u_im)
        on_change_re, on_change_im = add_conjugate_product(on_change_re, on_change_im, tap, on_re, on_im)
        energy += tap[0] * tap[0] + tap[1] * tap[1]
    new_re, new_im = get(errors, i, pitch)
    old_re, old_im = get(earlier_errors, i, pitch)
    # An update leaves its own centre where it was.
    center_re, center_im = new_re - window_re / energy, new_im - window_im / energy
    y_re, y_im = get(samples, i, pitch)
    on_re, on_im = get(on_errors, i, pitch)
    deviation, half_step, threshold = tl.rsqrt(2 * gamma * energy), tl.load(bins), tl.load(bins + 1)
    on_variance, side_re, side_im = on_spread * energy, bin_side(y_re, threshold), bin_side(y_im, threshold)
    on_center_re, on_log_re, on_width_re, variance_re = bin_pulls(
        center_re, deviation, half_step, side_re, on_re + on_change_re, on_variance, rule
    )
    on_center_im, on_log_im, on_width_im, variance_im = bin_pulls(
        center_im, deviation, half_step, side_im, on_im + on_change_im, on_variance, rule
    )
    put(errors, i, pitch, old_re, old_im)
    put(on_errors, i, pitch, on_center_re - on_change_re, on_center_im - on_change_im)

    on_log_gamma = -0.5 * (on_log_re + on_log_im)
    # The column's energy sets the deviation, the weight of the variance, and the centre.
    on_log_energy = on_log_gamma + on_variance * (variance_re + variance_im)
    on_log_energy += on_center_re * (old_re - center_re) + on_center_im * (old_im - center_im)
    on_size, change = 2 * on_log_energy / energy, (new_re - old_re, new_im - old_im)
    on_window = (-on_center_re / energy, -on_center_im / energy)
    for slot in range(slots):
        row, tap = tl.minimum(i + tl.load(lags + slot), antennas), get(taps, slot, 1)
        u_re, u_im = get(residual, row, pitch)
        u_re, u_im = add_product(u_re, u_im, tap, -change[0], -change[1])
        put(residual, row, pitch, u_re, u_im)
        on_re, on_im = get(on_residual, row, pitch)
        if for_taps > 0:
            re, im = add_conjugate_product(on_size * tap[0], on_size * tap[1], change, on_re, on_im)
            re, im = add_conjugate_product(re, im, on_window, u_re, u_im)
            _add(on_taps, i * slots + slot, pitch, re, im)
        on_re, on_im = add_product(on_re, on_im, tap, on_window[0], on_window[1])
        put(on_residual, row, pitch, on_re, on_im)
    return on_log_gamma, on_width_re + on_width_im


@triton.jit
def _undo_symbols(
    users: tl.tensor,
    pitch: tl.tensor,
    link: tl.tuple,
    states: tl.tuple,
    pulls: tl.tuple,
    control: tl.tensor,
    gamma: tl.tensor,
    on_spread: tl.tensor,
    is_last: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """Turns `on_matched` from the pull on the retreats into that on H^H u, and finds the retreats again.

    Returns the pulls on ln(gamma), on the step and on the feedback.
    """
    gram, columns, batch, alphabet, size = link
    evidence, symbols, retreats = states
    seeds, on_matched, on_symbols, on_energies = pulls
    step, memory, zero = tl.load(control + 2), 1 + tl.load(control + 3), tl.zeros_like(gamma)
    on_log_gamma, on_step, on_feedback = zero, zero, zero
    for later_users in range(users):
        k = users - 1 - later_users
        z_re, z_im = get(evidence, k, pitch)
        precision = tl.load(evidence + 2 * (users + k) * pitch)
        moments = symbol_moments(alphabet, size, evidence, 0, z_re, z_im, precision)
        s_re, s_im = get(symbols, k, pitch)
        gap_re, gap_im = s_re - moments[0], s_im - moments[1]
        put(retreats, k, pitch, step * gap_re, step * gap_im)

        back_re, back_im = get(on_matched, k, pitch)
        on_re, on_im = get(on_symbols, k, pitch)
        back_re, back_im = back_re - on_re, back_im - on_im
        for j in range(k + 1, users):
            re, im = get(on_matched, j, pitch)
            back_re, back_im = add_product(back_re, back_im, get(gram, k * columns + j, batch), re, im)
        energy = tl.load(gram + 2 * k * (columns + 1) * batch)
        on_moments = (-step * back_re, -step * back_im, on_spread * energy)
        on_z_re, on_z_im, on_precision = symbol_pulls(
            alphabet, size, (z_re, z_im, precision), moments, on_moments
        )
        on_z_re += tl.load(seeds + 2 * k * pitch, is_last, 0.0)
        on_z_im += tl.load(seeds + (2 * k + 1) * pitch, is_last, 0.0)
        on_precision += tl.load(seeds + 2 * (users + k) * pitch, is_last, 0.0)

        along_symbol, own = on_z_re * s_re + on_z_im * s_im, memory * precision
        put(on_matched, k, pitch, gamma * on_z_re, gamma * on_z_im)
        _add(on_symbols, k, pitch, step * back_re + own * on_z_re, step * back_im + own * on_z_im)
        _add(
            on_energies,
            k,
            pitch,
            on_spread * moments[2] + gamma * (on_precision + memory * along_symbol),
            zero,
        )
        on_log_gamma += on_z_re * z_re + on_z_im * z_im + on_precision * precision
        on_step += back_re * gap_re + back_im * gap_im
        on_feedback += precision * along_symbol
    return on_log_gamma, on_step, on_feedback


@launchable
def _reverse(
    samples: tl.tensor,
    channel: tl.tensor,
    gram: tl.tensor,
    taps: tl.tensor,
    lags: tl.tensor,
    bins: tl.tensor,
    rule: tl.tensor,
    controls: tl.tensor,
    alphabet: tl.tensor,
    output: tl.tensor,
    tape: tl.tensor,
    lengths: tl.tensor,
    residual: tl.tensor,
    errors: tl.tensor,
    seeds: tl.tensor,
    on_residual: tl.tensor,
    on_errors: tl.tensor,
    on_symbols: tl.tensor,
    on_energies: tl.tensor,
    on_controls: tl.tensor,
    on_taps: tl.tensor,
    factors: tl.tensor,
    total: tl.tensor,
    vectors: tl.tensor,
    antennas: tl.tensor,
    users: tl.tensor,
    size: tl.tensor,
    iterations: tl.tensor,
    groups: tl.tensor,
    slots: tl.tensor,
    for_channel: tl.tensor,
    for_taps: tl.tensor,
    prior_shape: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Goes back through all iterations. A vector has no pulls in those after its own last one."""
    thread, pitch = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), tl.num_programs(0) * BLOCK
    columns, own = (users + 3) // 4 * 4, tl.minimum(thread, total - 1) // vectors
    channel, gram, batch = channel + own, gram + own, total // vectors
    residual, on_residual, on_energies = residual + thread, on_residual + thread, on_energies + thread
    length, on_spread = tl.load(lengths + thread), tl.zeros([BLOCK], tl.float32)
    on_half_step = on_spread
    for undone in range(iterations):
        iteration = iterations - 1 - undone
        control = controls + 4 * iteration
        evidence = output + thread + 2 * iteration * (2 * users + 1) * pitch
        record = tape + thread + 2 * iteration * (2 * antennas + users) * pitch
        retreats = factors + thread + 2 * iteration * (2 * columns + antennas) * pitch * for_channel
        on_matched, gamma = retreats + 2 * columns * pitch, tl.load(evidence + 4 * users * pitch)
        symbol_gain, bin_gain = tl.load(control), tl.load(control + 1)

        copy(retreats + 4 * columns * pitch, on_residual, antennas * for_channel, pitch)
        match(on_matched, channel, on_residual, pitch, batch, antennas, columns)
        of_symbols, on_step, on_feedback = _undo_symbols(
            users,
            pitch,
            (gram, columns, batch, alphabet, size),
            (evidence, record + 4 * antennas * pitch, retreats),
            (seeds + thread, on_matched, on_symbols + thread, on_energies),
            control,
            gamma * symbol_gain,
            on_spread,
            length == iteration + 1,
        )
        spread_over_antennas(
            on_residual, on_residual, channel, on_matched, pitch, batch, antennas, users, columns
        )

        copy(residual, record + 2 * antennas * pitch, antennas, pitch)
        of_bins = tl.zeros_like(gamma)
        for later_groups in range(groups):
            for i in range(groups - 1 - later_groups, antennas, groups):
                on_log_gamma, on_width = _undo_error(
                    i,
                    antennas,
                    pitch,
                    (taps, lags, slots, bins, rule),
                    (samples + thread, residual, errors + thread, record),
                    (on_residual, on_errors + thread, on_taps + thread),
                    gamma * bin_gain,
                    on_spread,
                    for_taps,
                )
                of_bins, on_half_step = of_bins + on_log_gamma, on_half_step + on_width
        put(on_controls + thread, 2 * iteration, pitch, of_symbols / symbol_gain, of_bins / bin_gain)
        put(on_controls + thread, 2 * iteration + 1, pitch, on_step, on_feedback)

        # gamma came from ||u||^2 and the spread that the iteration before left.
        on_spread = -(of_symbols + of_bins) * gamma / (antennas + prior_shape)
        for i in range(antennas):
            u_re, u_im = get(residual, i, pitch)
            _add(on_residual, i, pitch, 2 * on_spread * u_re, 2 * on_spread * u_im)
    put(on_energies, users, pitch, on_half_step, on_spread)
