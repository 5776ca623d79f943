"""Sigma-Delta variational Bayes (SD-VB): Algorithms 1 and 2 of Nguyen et al., arXiv 2410.03891.

The model is y = H s + n - D e, and the residual is u = y - H s + D e. The paper's quantiser input r is y + e.
Its two algorithms differ only in the columns of D, so they are written once. D = I gives MF-QVB, and no ADC
gives MF-VB. Numbers in brackets are the paper's equations, at order 1 and at order 2.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from sdvb_torch.core.devices import is_host
from sdvb_torch.core.tensors import from_parts, holds_data, power, real_parts
from sdvb_torch.inference.bins import Bins
from sdvb_torch.inference.symbols import Evidence, UserMeans
from sdvb_torch.inference.variational_link import Link, State
from sdvb_torch.inference.variational_problem import History, Problem, Settings


def iterate(link: Link, state: State, controls: Tensor) -> tuple[State, History]:
    """Runs one iteration. `controls` are 1, 1, 1 and 0 in the paper, and trained in `UnfoldedSDVB`."""
    symbol_gain, bin_gain, step, feedback = controls
    # Step 1: the noise precision (37), (53).
    gamma = (link.size + link.alpha) / (link.beta + link.misfit(state.residual) + state.spread + link.floor)
    bin_gamma, gamma = link.at_times(bin_gain * gamma), link.at_subcarriers(gamma)
    residual, errors, spread = update_errors(link.bins, state.residual, state.errors, bin_gamma)
    state = State(residual, errors, state.symbols, link.summed_times(spread))
    state, linear, precision = update_symbols(link, state, symbol_gain * gamma, step, feedback)
    misfit = link.at_subcarriers(link.misfit(state.residual) / link.times)
    return state, History(linear, precision, gamma, misfit)


def update_errors(bins: Bins, residual: Tensor, errors: Tensor, gamma: Tensor) -> tuple[Tensor, ...]:
    """Step 2 updates each antenna's q(r_i) (29), (44). It returns u, <e> and tr(D Cov(e) D^H)."""
    if not bins.groups:
        return residual, errors, torch.zeros_like(gamma)
    deviations = (2 * gamma[..., None] * bins.tap_energy).rsqrt()[..., None].expand_as(bins.sides)
    # A zero beyond the last antenna stands for the rows that D lacks there.
    residual, variances = pad(residual, (0, 1)), torch.zeros_like(bins.sides)
    for own, rows, flat_rows, taps, filters, sides in bins.groups:
        old, deviation = errors[..., own], deviations[..., own, :].contiguous()
        center = real_parts(old - (residual[..., rows] * filters).sum(-2))  # v_i - y_i (30), (48)
        mean, variances[..., own, :] = bins.moments(center, deviation, bins.half_step, sides)  # F_r, G_r
        change = from_parts(mean) - old
        errors = errors.index_add(-1, rows[0], change)
        residual = residual.index_add(-1, flat_rows, (taps * change[..., None, :]).flatten(-2))
    return residual[..., :-1], errors, (variances * bins.tap_energy[:, None]).sum((-2, -1))


def update_symbols(
    link: Link, state: State, gamma: Tensor, step: Tensor, feedback: Tensor
) -> tuple[State, Tensor, Tensor]:
    """Step 3 updates each user's q(s_k) (32), (49). It also returns the evidence on the symbols."""
    precision = gamma[..., None] * link.column_energy
    own = ((1 + feedback) * precision * state.symbols).unbind(-1)
    # Tracking H^H u through the Gram matrix costs K a user, where tracking u costs N.
    matched, echoes = link.matched(state.residual), (-step * link.gram[:, None]).unbind(-1)
    mean_of, weight, linears = UserMeans(link.prior, precision), gamma.to(matched.dtype), []
    for user, old in enumerate(state.symbols.unbind(-1)):
        linears.append(torch.addcmul(own[user], weight, matched[..., user]))  # gamma h_k^H z_k (33), (50)
        matched = torch.addcmul(matched, (mean_of(user, linears[-1]) - old)[..., None], echoes[user])
    linear = torch.stack(linears, -1)
    mean, variance = Evidence.circular(linear, precision).moments(link.prior)  # F_s, G_s
    change = step * (from_parts(mean) - state.symbols)
    spread = state.spread + link.summed_subcarriers((variance * link.column_energy[..., None]).sum((-2, -1)))
    return (
        State(state.residual - link.sent(change), state.errors, state.symbols + change, spread),
        linear,
        precision,
    )


def run(problem: Problem, settings: Settings) -> History:
    """Runs all iterations."""
    link = Link(problem, settings)
    state, kept = link.start, list[History]()
    stopped = torch.zeros_like(state.symbols[..., 0], dtype=torch.bool)
    for controls in problem.controls:
        before = state.symbols
        if settings.checkpointed:
            state, latest = checkpoint(iterate, link, state, controls, use_reentrant=False)
        else:
            state, latest = iterate(link, state, controls)
        if kept and settings.tolerance > 0:
            change = power(state.symbols - before).mean(-1) / settings.constellation.variance
            change = link.at_subcarriers(link.summed_subcarriers(change) / link.subcarriers)
            change = change + (1 - kept[-1].gamma / latest.gamma).square()
            latest = History(*(_where(stopped, old, new) for old, new in zip(kept[-1], latest, strict=True)))
            stopped = stopped | (change < settings.tolerance)
        kept = [*kept, latest] if settings.trace else [latest]
        # On a GPU this test would stall the queue, so stopped vectors are only masked there.
        may_end = settings.tolerance > 0 and not settings.trace and is_host(stopped.device)
        if may_end and holds_data(stopped) and stopped.all():
            break
    return History(*(torch.stack(column) for column in zip(*kept, strict=True)))


def _where(vectors: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return torch.where(vectors if chosen.ndim == vectors.ndim else vectors[..., None], chosen, other)
