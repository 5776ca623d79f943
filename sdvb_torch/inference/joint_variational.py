"""SD-VB with a Gaussian factor for each column of H as well. At order 0 it is MF-QVB-JED.

The P pilot slots come first, and are slots whose symbols are certain. u = y - H s + D e, in the means.
After gamma, the symbols and the bins, an iteration updates each user's column, over all slots t:

    Cov(h_k) = (sum_t gamma_t E|s_kt|^2 I + C_k^-1)^-1
    h_k = Cov(h_k) sum_t gamma_t (u_t + h_k E[s_kt]) conj(E[s_kt])
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.backends import find_kernel
from sdvb_torch.core.devices import constant
from sdvb_torch.core.tensors import from_parts, power
from sdvb_torch.inference.bins import Bins
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.variational import update_errors
from sdvb_torch.inference.variational_problem import TINY_ENERGY, Problem, Settings

SYMBOL_SWEEPS = 3


class Controls(NamedTuple):
    """These factors change the updates; their defaults give plain coordinate ascent."""

    symbol_gain: float = 1.0  # on gamma, in the symbols' updates
    variance_share: float = 1.0  # of the symbols' variances, in the channel's update


class JointState(NamedTuple):
    residual: Tensor  # u [B, P + T, N]
    errors: Tensor  # <e>
    error_spread: Tensor  # tr(D Cov(e) D^H) [B, P + T]
    symbols: Tensor  # <s> [B, P + T, K]
    variances: Tensor
    channel: Tensor  # <H> [B, N, K]
    channel_spread: Tensor  # tr Cov(h_k) [B, 1, K]
    evidence: Evidence | None  # on the data's symbols


class Sweeps(NamedTuple):
    """Some slots start from this state. All slots of a channel have the same gamma [B, T]."""

    residual: Tensor
    errors: Tensor
    symbols: Tensor
    channel_spread: Tensor
    gamma: Tensor
    passes: int  # over the users


class Swept(NamedTuple):
    residual: Tensor
    errors: Tensor
    error_spread: Tensor
    linear: Tensor  # with `precision`, the circular evidence on the symbols; meaningless without a sweep
    precision: Tensor


def sweeps(problem: Problem, settings: Settings, start: Sweeps) -> Swept:
    """Updates each user's s a few times, and then each antenna's e."""
    channel, symbols, gamma = problem.channel, list(start.symbols.unbind(-1)), start.gamma
    gram, matched = channel.mH @ channel, start.residual @ channel.conj()
    energies, weight = power(channel).sum(-2)[:, None], problem.controls[0, 0] * gamma
    precision, linears = weight[..., None] * (energies + start.channel_spread), list(symbols)
    for user in [*range(len(symbols))] * start.passes:
        linears[user] = weight * (matched[..., user] + energies[..., user] * symbols[user])
        mean = Evidence.circular(linears[user], precision[..., user]).moments(settings.constellation)[0]
        matched = matched - (from_parts(mean) - symbols[user])[..., None] * gram[:, None, :, user]
        symbols[user] = from_parts(mean)
    residual = start.residual - (torch.stack(symbols, -1) - start.symbols) @ channel.mT
    bins = Bins(problem.samples, *problem[2:5], settings.schedule, settings.moments)
    residual, errors, spread = update_errors(bins, residual, start.errors, gamma)
    return Swept(residual, errors, spread, torch.stack(linears, -1), precision)


class JointAscent:
    """This class runs the updates of the symbols, the bins and the channel.

    `roots` [1 or B, 1 or K, N, r] has orthogonal columns, and roots roots^H is the prior's covariance.
    """

    def __init__(
        self,
        samples: Tensor,
        pilots: Tensor,
        roots: Tensor,
        bins: tuple[Shaping, Tensor, Tensor],
        settings: Settings,
    ) -> None:
        self.samples, self.bins, self.settings, self.length = samples, bins, settings, len(pilots)
        constellation, flat = (
            settings.constellation,
            Bins(samples[:1, :1], *bins, settings.schedule, settings.moments).flat_spread,
        )
        (batch, slots, _), users = samples.shape, pilots.shape[1]
        self.roots = roots.expand(-1, users, -1, -1)
        self.strengths = power(self.roots).sum(-2)  # the prior's eigenvalues
        data = samples.new_full((batch, slots - self.length, users), constellation.mean)
        symbols = torch.cat([pilots.expand(batch, -1, -1), data], 1)
        variances = torch.cat([0 * symbols.real[:, : self.length], 0 * data.real + constellation.variance], 1)
        channel = samples[:, : self.length].mT @ pilots.conj() / power(pilots).sum(0)
        spreads = flat.expand(batch, slots), self.strengths.sum(-1)[:, None].expand(batch, -1, -1)
        residual = samples - symbols @ channel.mT
        self.start = JointState(
            residual, torch.zeros_like(samples), spreads[0], symbols, variances, channel, spreads[1], None
        )
        # Keeps gamma finite when the fit is perfect.
        self.energy_floor = torch.finfo(samples.dtype).eps ** 2 * power(samples).sum(-1) + TINY_ENERGY

    def start_from(self, channel: Tensor, spread: Tensor, means: Tensor, variances: Tensor) -> JointState:
        """Starts from soft symbols, and an estimate whose columns have the error variance `spread`."""
        start, pilots = self.start, slice(self.length)
        symbols = torch.cat([start.symbols[:, pilots], means], 1)
        return start._replace(
            residual=start.residual + start.symbols @ start.channel.mT - symbols @ channel.mT,
            symbols=symbols,
            variances=torch.cat([start.variances[:, pilots], variances], 1),
            channel=channel,
            channel_spread=spread.view(-1, 1, 1).expand_as(start.channel_spread),
        )

    def at_prior_energy(self, state: JointState) -> Tensor:
        """Signs alone say nothing of a factor on both H and the noise, along which the ascent drifts."""
        energy = power(state.channel).sum((1, 2)) + state.channel_spread.sum((1, 2))
        return state.channel * (self.strengths.sum((1, 2)) / energy).sqrt()[:, None, None]

    def iterate(self, state: JointState, controls: Controls) -> JointState:
        """Updates gamma, each user's s, each antenna's e, and then each user's h."""
        gamma = self.precisions(state)
        gains = constant(((controls.symbol_gain, 1.0, 1.0, 0.0),), gamma.dtype, gamma.device)
        pilots = self._swept(state, gamma, gains, slice(self.length), 0)
        data = self._swept(state, gamma, gains, slice(self.length, None), SYMBOL_SWEEPS)
        evidence = Evidence.circular(data.linear, data.precision)
        means, variances = evidence.moments(self.settings.constellation)
        residual, errors, spread = (torch.cat(parts, 1) for parts in zip(pilots[:3], data[:3], strict=True))
        state = state._replace(
            residual=residual,
            errors=errors,
            error_spread=spread,
            symbols=torch.cat([state.symbols[:, : self.length], from_parts(means)], 1),
            variances=torch.cat(
                [state.variances[:, : self.length], variances[..., 0] + variances[..., 1]], 1
            ),
            evidence=evidence,
        )
        return self._update_channel(state, gamma, controls.variance_share)

    def precisions(self, state: JointState) -> Tensor:
        """Returns gamma [B, P + T]. The pilot slots share one, and the data slots another."""
        energies = power(state.channel).sum(-2)[:, None]
        spreads = (power(state.symbols) + state.variances) * state.channel_spread + state.variances * energies
        misfit = power(state.residual).sum(-1) + state.error_spread + spreads.sum(-1) + self.energy_floor
        parts = misfit.tensor_split([self.length], 1)
        return state.residual.shape[-1] / torch.cat(
            [part.mean(1, keepdim=True).expand_as(part) for part in parts], 1
        )

    def _swept(self, state: JointState, gamma: Tensor, gains: Tensor, slots: slice, count: int) -> Swept:
        problem = Problem(self.samples[:, slots], state.channel, *self.bins, gains)
        parts = state.residual[:, slots], state.errors[:, slots], state.symbols[:, slots]
        start = Sweeps(*parts, state.channel_spread, gamma[:, slots], count)
        return (find_kernel("sdvb_joint", "auto", problem, start) or sweeps)(problem, self.settings, start)

    def _update_channel(self, state: JointState, gamma: Tensor, variance_share: float) -> JointState:
        weighted = gamma[..., None] * state.symbols.conj()
        gram, matched = state.symbols.mT @ weighted, state.residual.mT @ weighted  # [B, K, K], [B, N, K]
        precisions = (gamma[..., None] * (power(state.symbols) + variance_share * state.variances)).sum(1)
        shrinkage = 1 / (1 + precisions[..., None] * self.strengths)  # [B, K, r]
        columns = []
        for user, column in enumerate(state.channel.unbind(-1)):
            root, linear = (
                self.roots[:, user].squeeze(0),
                matched[..., user] + gram[:, user, user, None] * column,
            )
            along = (linear[:, None].conj() @ root).conj() * shrinkage[:, user, None]
            columns.append((along @ root.mT)[:, 0])
            matched = matched - (columns[-1] - column)[..., None] * gram[:, None, user]
        channel = torch.stack(columns, -1)
        return state._replace(
            residual=state.residual - state.symbols @ (channel - state.channel).mT,
            channel=channel,
            channel_spread=(shrinkage * self.strengths).sum(-1)[:, None],
        )
