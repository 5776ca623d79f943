"""All iterations of SD-VB in one launch; `inference.variational` defines them."""

from typing import Any

import torch
import triton
import triton.language as tl

from sdvb_torch.core.tensors import halved, real_parts
from sdvb_torch.inference import variational_problem
from sdvb_torch.inference.bins import antenna_groups
from sdvb_torch.inference.priors import Informed, llrs_of, of_half
from sdvb_torch.inference.variational_problem import History, Problem, Settings
from sdvb_torch.kernels.cuda.launching import (
    MAX_OFFSET,
    WARP,
    Launch,
    Variant,
    as_floats,
    as_integers,
    launchable,
)
from sdvb_torch.kernels.cuda.moments import bin_moments, symbol_moments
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

TINY_ENERGY = tl.constexpr(variational_problem.TINY_ENERGY)
ROUNDING = tl.constexpr(torch.finfo(torch.float32).eps ** 2)


def variant(problem: Problem, settings: Settings) -> Variant | None:
    constants = {"LOGISTIC": settings.moments == "logistic", "BLOCK": BLOCK}
    return constants if problem.samples.dtype == torch.complex64 else None


def run(constants: Variant, problem: Problem, settings: Settings) -> History:
    (batch, vectors, antennas), users = problem.samples.shape, problem.channel.shape[-1]
    slots, columns = len(problem.controls) if settings.trace else 1, padded_users(users)
    per_vector = 2 * max(3 * antennas + 3 * users + 12, slots * (2 * users + 1))
    per_vector = max(per_vector, users * len(settings.constellation) * len(llrs_of(settings.constellation)))
    largest = max((batch * vectors + BLOCK) * per_vector, 2 * batch * columns * max(antennas, columns))
    if largest >= MAX_OFFSET:
        return _in_halves(constants, problem, settings)
    launch = prepared(constants, problem, settings)
    launch.start(problem.samples.device)
    return History.unpacked(by_vector(launch.arguments["output"], batch, vectors).movedim(2, 0))


def _in_halves(constants: Variant, problem: Problem, settings: Settings) -> History:
    axis, halves = halved(problem.samples, problem.channel)
    results = [
        run(
            constants,
            problem._replace(samples=samples, channel=channel),
            settings._replace(constellation=of_half(settings.constellation, axis, half)),
        )
        for half, (samples, channel) in enumerate(halves)
    ]
    return History(*(torch.cat(parts, axis + 1) for parts in zip(*results, strict=True)))


def prepared(constants: Variant, problem: Problem, settings: Settings, is_taped: bool = False) -> Launch:
    """Gives the launch. A tape keeps each iteration's first e, its u after the bins, and its first s."""
    (batch, vectors, antennas), users = problem.samples.shape, problem.channel.shape[-1]
    prior, shaping = settings.constellation, problem.shaping
    samples, columns = as_state(problem.samples), padded_users(users)
    threads, channel = samples.shape[-1], torch.nn.functional.pad(problem.channel, (0, columns - users))

    point_logs = samples.new_zeros(1)
    if isinstance(prior, Informed):
        point_logs = samples.new_zeros(users, len(prior), threads)
        point_logs[..., : batch * vectors] = prior.point_logs.flatten(1, 2).permute(2, 0, 1)

    def state(*rows: int) -> torch.Tensor:
        return samples.new_zeros(*rows, 2, threads)

    arguments: dict[str, Any] = {
        "samples": samples,
        "channel": as_floats(real_parts(channel).movedim(0, -1)),
        "gram": as_floats(real_parts(channel.mH @ channel).movedim(0, -1)),
        "taps": as_floats(torch.cat([shaping.columns(antennas).flatten(), shaping.taps.new_zeros(1)])),
        "lags": as_integers(shaping.lags, samples.device),
        "bins": as_floats(torch.stack([problem.half_step, problem.open_threshold])),
        "controls": as_floats(problem.controls),
        "alphabet": torch.cat([real_parts(prior.points), prior.log_priors[:, None]], dim=-1),
        "point_logs": point_logs,
        "residual": state(antennas + 1),
        "errors": state(antennas),
        "symbols": state(users),
        "matched": state(columns),
        "retreats": state(users),
        "output": state(len(problem.controls) if settings.trace else 1, 2 * users + 1),
        "tape": state(len(problem.controls), 2 * antennas + users) if is_taped else state(1),
        "lengths": samples.new_zeros(threads, dtype=torch.int32),  # the iterations that each vector ran
        "total": batch * vectors,
        "vectors": vectors,
        "antennas": antennas,
        "users": users,
        "size": len(prior),
        "iterations": len(problem.controls),
        "groups": len(antenna_groups(antennas, shaping, settings.schedule)),
        "slots": len(shaping.lags),
        "traced": int(settings.trace),
        "taped": int(is_taped),
        "informed": int(isinstance(prior, Informed)),
        "mean_re": prior.mean.real,
        "mean_im": prior.mean.imag,
        "variance": prior.variance,
        "prior_shape": settings.prior_shape,
        "prior_rate": settings.prior_rate,
        "tolerance": settings.tolerance,
    }
    # Without a stated limit the assembler aims at fewer registers, and spills.
    options = {"num_warps": BLOCK // WARP, "maxnreg": 96}
    return Launch(_detect, threads // BLOCK, arguments, constants, options)


@triton.jit
def _update_error(
    i: tl.tensor,
    antennas: tl.tensor,
    samples: tl.tensor,
    residual: tl.tensor,
    errors: tl.tensor,
    pitch: tl.tensor,
    taps: tl.tensor,
    lags: tl.tensor,
    slots: tl.tensor,
    bins: tl.tensor,
    gamma: tl.tensor,
    LOGISTIC: tl.constexpr,
) -> tl.tensor:
    """Returns this antenna's share of tr(D Cov(e) D^H). The row past the array stays zero."""
    pull_re, pull_im = get(residual, i, pitch)
    energy = tl.full([], 1.0, tl.float32)
    taps += 2 * i * slots
    for slot in range(1, slots):
        u_re, u_im = get(residual, tl.minimum(i + tl.load(lags + slot), antennas), pitch)
        tap_re, tap_im = get(taps, slot, 1)
        pull_re, pull_im = add_conjugate_product(pull_re, pull_im, (tap_re, tap_im), u_re, u_im)
        energy += tap_re * tap_re + tap_im * tap_im
    e_re, e_im = get(errors, i, pitch)
    y_re, y_im = get(samples, i, pitch)
    deviation, half_step, threshold = tl.rsqrt(2 * gamma * energy), tl.load(bins), tl.load(bins + 1)
    new_re, var_re = bin_moments(
        e_re - pull_re / energy, deviation, half_step, bin_side(y_re, threshold), LOGISTIC
    )
    new_im, var_im = bin_moments(
        e_im - pull_im / energy, deviation, half_step, bin_side(y_im, threshold), LOGISTIC
    )
    change_re, change_im = new_re - e_re, new_im - e_im
    put(errors, i, pitch, e_re + change_re, e_im + change_im)
    for slot in range(slots):
        row = tl.minimum(i + tl.load(lags + slot), antennas)
        u_re, u_im = get(residual, row, pitch)
        u_re, u_im = add_product(u_re, u_im, get(taps, slot, 1), change_re, change_im)
        put(residual, row, pitch, u_re, u_im)
    return energy * (var_re + var_im)


@launchable
def _detect(
    samples: tl.tensor,
    channel: tl.tensor,
    gram: tl.tensor,
    taps: tl.tensor,
    lags: tl.tensor,
    bins: tl.tensor,
    controls: tl.tensor,
    alphabet: tl.tensor,
    point_logs: tl.tensor,
    residual: tl.tensor,
    errors: tl.tensor,
    symbols: tl.tensor,
    matched: tl.tensor,
    retreats: tl.tensor,
    output: tl.tensor,
    tape: tl.tensor,
    lengths: tl.tensor,
    total: tl.tensor,
    vectors: tl.tensor,
    antennas: tl.tensor,
    users: tl.tensor,
    size: tl.tensor,
    iterations: tl.tensor,
    groups: tl.tensor,
    slots: tl.tensor,
    traced: tl.tensor,
    taped: tl.tensor,
    informed: tl.tensor,
    mean_re: tl.tensor,
    mean_im: tl.tensor,
    variance: tl.tensor,
    prior_shape: tl.tensor,
    prior_rate: tl.tensor,
    tolerance: tl.tensor,
    LOGISTIC: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    thread, pitch = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), tl.num_programs(0) * BLOCK
    columns, own = (users + 3) // 4 * 4, tl.minimum(thread, total - 1) // vectors
    channel, gram, batch = channel + own, gram + own, total // vectors
    samples, residual, errors = samples + thread, residual + thread, errors + thread
    symbols = symbols + thread
    matched = matched + thread
    retreats = retreats + thread
    output = output + thread

    zero = tl.zeros([BLOCK], tl.float32)
    spread, previous, running = zero, zero, thread < total
    point_logs, log_pitch = point_logs + thread * informed, pitch * informed
    for k in range(users):
        start_re, start_im, doubt = zero + mean_re, zero + mean_im, zero + variance
        if informed > 0:
            start_re, start_im, doubt = symbol_moments(
                alphabet, size, point_logs + k * size * log_pitch, log_pitch, zero, zero, zero
            )
        put(symbols, k, pitch, start_re, start_im)
        put(retreats, k, pitch, -start_re, -start_im)
        spread += doubt * tl.load(gram + 2 * k * (columns + 1) * batch)
    misfit = spread_over_antennas(
        residual, samples, channel, retreats, pitch, batch, antennas, users, columns
    )
    energy_floor = ROUNDING * (misfit + spread) + TINY_ENERGY

    iteration, slot_rows = tl.full([], 0, tl.int32), traced * (2 * users + 1)
    while (iteration < iterations) & (tl.max(running.to(tl.int32)) + traced > 0):
        control, slot = controls + 4 * iteration, output + 2 * iteration * slot_rows * pitch
        # A stopped vector keeps its outputs: a trace starts each slot as a copy of the last.
        copy(slot, slot - 2 * slot_rows * pitch, tl.where(iteration > 0, slot_rows, 0), pitch)
        tl.store(lengths + thread, iteration + 1, running)
        record = tape + thread + 2 * iteration * (2 * antennas + users) * pitch * taped
        copy(record, errors, antennas * taped, pitch)

        gamma = (antennas + prior_shape) / (prior_rate + misfit + spread + energy_floor)
        spread, movement = zero, zero
        bin_gamma = gamma * tl.load(control + 1)
        for group in range(groups):
            for i in range(group, antennas, groups):
                spread += _update_error(
                    i,
                    antennas,
                    samples,
                    residual,
                    errors,
                    pitch,
                    taps,
                    lags,
                    slots,
                    bins,
                    bin_gamma,
                    LOGISTIC,
                )

        copy(record + 2 * antennas * pitch, residual, antennas * taped, pitch)
        copy(record + 4 * antennas * pitch, symbols, users * taped, pitch)
        match(matched, channel, residual, pitch, batch, antennas, columns)
        symbol_gamma, step, memory = gamma * tl.load(control), tl.load(control + 2), 1 + tl.load(control + 3)
        for k in range(users):
            z_re, z_im = get(matched, k, pitch)
            for j in range(k):
                back_re, back_im = get(retreats, j, pitch)
                z_re, z_im = add_product(z_re, z_im, get(gram, k * columns + j, batch), back_re, back_im)
            s_re, s_im = get(symbols, k, pitch)
            energy = tl.load(gram + 2 * k * (columns + 1) * batch)
            precision = symbol_gamma * energy
            z_re = symbol_gamma * z_re + memory * precision * s_re
            z_im = symbol_gamma * z_im + memory * precision * s_im
            new_re, new_im, uncertainty = symbol_moments(
                alphabet, size, point_logs + k * size * log_pitch, log_pitch, z_re, z_im, precision
            )
            back_re, back_im = step * (s_re - new_re), step * (s_im - new_im)
            put(symbols, k, pitch, s_re - back_re, s_im - back_im)
            put(retreats, k, pitch, back_re, back_im)
            put(slot, k, pitch, z_re, z_im, running)
            put(slot, users + k, pitch, precision, zero, running)
            spread, movement = spread + uncertainty * energy, movement + back_re * back_re + back_im * back_im

        misfit = spread_over_antennas(
            residual, residual, channel, retreats, pitch, batch, antennas, users, columns
        )
        put(slot, 2 * users, pitch, gamma, misfit, running)
        drift = 1 - previous / gamma
        change = drift * drift + movement / (users * variance) + tl.where(iteration == 0, tolerance, 0.0)
        running = running & (change >= tolerance)
        previous, iteration = gamma, iteration + 1
