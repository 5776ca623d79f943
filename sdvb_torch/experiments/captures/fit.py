"""Whether captured samples fit their channel, constellation, noise and ADC.

The same link is simulated beside them, so that what our own models miss is not held against the samples.
"""

import copy
import math

import torch
from torch import Tensor

from sdvb_torch.converters.converter import sampled
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import power
from sdvb_torch.detectors.ep import EP
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.detectors.wideband import WidebandObservation
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.lmmse import LMMSEEstimator
from sdvb_torch.experiments.captures.drift import tracked
from sdvb_torch.inference.whitening import noise_diagonal
from sdvb_torch.link.constellation import Constellation, draw_indices
from sdvb_torch.link.ofdm import spectrum

POWER_TOLERANCE_DB = 3.0
NOISE_TOLERANCE = 1.2  # as a ratio, beyond what chance gives
NOISE_UPDATES = 8
LEAST_SYMBOLS = 32  # from which one phase is found
# Of the squared distance from a point to its border: a misfit below it costs no decisions.
HARMLESS_MISFIT = 0.1
CLOUD_SHARE = 0.7  # of a Gaussian cloud's misfit, below which symbols show their constellation
_ANGLES = torch.arange(-180, 180, 3.0).deg2rad()
_LEAST_SIMULATED = 1024  # vectors


def _simulated(seen: Observation, alphabet: Constellation, variance: float) -> Observation:
    """Returns a twin of `seen` with samples of our own, in its kind of noise at that mean `variance`."""
    channel, grid = seen.channel, getattr(seen, "grid", None)
    streams = Streams(0, [0], len(channel), purpose="fit").giving(channel.dtype)
    times = max(seen.samples.shape[1], -(-_LEAST_SIMULATED // (len(channel) * (grid.size if grid else 1))))
    prior = alphabet.like(channel)
    sent = prior.points[draw_indices(prior, streams, times * (grid.count if grid else 1), seen.users)]
    clean = grid.transmitted(sent.unflatten(1, (times, -1)), channel) if grid else sent @ channel.mT
    noise, stated = streams.normal(*clean.shape[1:]), seen.noise_cov
    if stated is not None and stated.ndim > 1:  # a colour changes what the users' filters hear
        shares, directions = torch.linalg.eigh(stated / noise_diagonal(stated).mean())
        root = (directions * shares.clamp_min(0).sqrt()[..., None, :]).to(noise)
        noise = (noise.flatten(1, -2) @ root.mT).view_as(clean)
    twin = copy.copy(seen)
    twin.samples = sampled(seen.adc, clean + variance**0.5 * noise, streams.keys())
    return twin


def _powers(seen: Observation) -> Tensor:
    """Returns that over the array, and that through the users' matched filters."""
    samples, channel = seen.samples.to(torch.complex128), seen.channel.to(torch.complex128)
    heard = spectrum(samples, 2).transpose(1, 2) if isinstance(seen, WidebandObservation) else samples
    return torch.stack([power(samples).mean(), power(heard @ channel.conj()).mean()])


def noise_by_power(seen: Observation, alphabet: Constellation) -> float:
    """Returns the variance that would explain all power which the channel does not."""
    clean = _powers(_simulated(seen, alphabet, 0))[0]
    return float((_powers(seen)[0] - clean).clamp_min(1e-4 * clean))


def check_power(seen: Observation, alphabet: Constellation, variance: float) -> None:
    """Refuses samples whose power neither this noise nor any stronger one explains."""

    def gap(noise: float) -> float:
        gaps = 10 * (_powers(seen) / _powers(_simulated(seen, alphabet, noise))).log10()
        return float(gaps.nan_to_num(0, math.inf, -math.inf)[gaps.abs().argmax()])

    least = min(map(gap, (variance, max(variance, noise_by_power(seen, alphabet)))), key=abs)
    if abs(least) > POWER_TOLERANCE_DB + 15 / math.sqrt(math.prod(seen.vector_shape) * seen.users):
        size = f"{abs(least):.1f} dB" if math.isfinite(least) else "infinitely far"
        raise ValueError(
            f"the samples' power is {size} {'above' if least > 0 else 'below'} what this channel and noise "
            "would give: check the step, the units and the axes"
        )


def _narrowband(seen: Observation) -> Observation:
    return seen.on_subcarriers() if isinstance(seen, WidebandObservation) else seen


def _linear_estimates(seen: Observation, alphabet: Constellation) -> Tensor:
    """Returns the unbiased ones, [B, K, vectors] in the order of time."""
    equations = _narrowband(seen).equations()
    estimate, covariance = equations.gaussian_posterior(alphabet.mean, alphabet.variance)
    gains = 1 - covariance.diagonal(dim1=-2, dim2=-1).real[:, None] / alphabet.variance
    unbiased = alphabet.mean + (estimate - alphabet.mean) / gains.clamp_min(1e-6)
    return unbiased.unflatten(0, (-1, len(seen.samples))).permute(1, 3, 2, 0).flatten(2).to(torch.complex64)


def check_constellation(seen: Observation, alphabet: Constellation) -> None:
    """Refuses samples whose symbols lie far better on the constellation once they are turned or rescaled."""
    estimates, points = _linear_estimates(seen, alphabet), alphabet.points.to(torch.complex64)
    harmless = HARMLESS_MISFIT * float(torch.pdist(torch.view_as_real(points)).min() / 2) ** 2
    length = estimates.shape[-1]

    def misfits(groups: Tensor) -> Tensor:
        return torch.cat([power(part[..., None] - points).amin(-1).mean(-1) for part in groups.split(16)])

    def corrected(groups: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the misfits at each angle, and the sizes that were taken out."""
        sizes = (power(groups).mean(1, keepdim=True) / alphabet.energy).sqrt().clamp_min(1e-6)
        return torch.stack([misfits(groups / sizes * torch.exp(-1j * angle)) for angle in _ANGLES]), sizes

    # One correction for all, one for each user of each channel, and one for each stretch of time.
    stretch = max(LEAST_SYMBOLS, length // 16)
    groupings = {
        "all symbols": estimates.flatten()[:: -(-estimates.numel() // 2048)][None],
        "each user's symbols": estimates.flatten(0, 1)[:16, :: -(-length // 128)],
    }
    if length >= 2 * stretch:
        stretches = estimates.flatten(0, 1)[:4].unfold(1, stretch, stretch).flatten(0, 1)
        groupings["time"] = stretches[:, :: stretch // LEAST_SYMBOLS]
    found: list[tuple[float, str]] = []
    for name, groups in groupings.items():
        if groups.shape[1] < LEAST_SYMBOLS or (before := float(misfits(groups).mean())) < harmless:
            continue
        after, sizes = corrected(groups)
        if (left := float(after.amin(0).mean())) >= min(before / 2.5, before - harmless):
            continue
        # Strong noise also fits better once it is corrected. So the correction must show points, and no
        # cloud.
        cloud = Streams(0, [0], len(groups), purpose="fit").normal(groups.shape[1])
        if left < CLOUD_SHARE * float(corrected(cloud)[0].amin(0).mean()):
            angle = _ANGLES[(after[:, 0] * (1 + 1e-3 * _ANGLES.abs())).argmin()].rad2deg()
            found.append((left * 2 ** len(found), _cause(name, float(angle), float(sizes[0]))))
    if found:
        raise ValueError(f"the samples contradict the channel and the constellation: {min(found)[1]}")


def _cause(grouping: str, degrees: float, size: float) -> str:
    if grouping == "time":
        return "the users' phases drift, as with offset carriers. With pilots, --detector jed tracks that"
    if grouping == "each user's symbols":
        return "each user has a phase or a size of its own, so the channel is not that of the samples"
    return (
        f"the symbols seem rotated by {degrees:z.0f} degrees and scaled by {size:.2g}. Give the sender's "
        "constellation as the variable `points`, and check the channel's units"
    )


def _residual_powers(seen: Observation, alphabet: Constellation) -> Tensor:
    """Returns what the decisions leave in each whitened dimension: over the array, and along the channels."""
    narrow = _narrowband(seen)
    samples, channel = narrow.whitened()
    residuals = samples - alphabet.points.to(samples)[EP(alphabet)(narrow).indices] @ channel.mT
    along = power(residuals @ channel.conj()) / power(channel).sum(1, keepdim=True).clamp_min(1e-30)
    both = torch.stack([power(residuals).mean(-1), along.mean(-1)]).flatten(1).sort().values
    return both[:, : math.ceil(0.98 * both.shape[1])].mean(1)  # without a loop's rare runaways


def noise_factor(given: Observation | Block, alphabet: Constellation, variance: float) -> float:
    """Returns how much stronger the noise is than stated, after a check of the constellation."""
    if not variance:
        if isinstance(given, Observation):  # any fair guess serves the linear estimates
            guess = given.samples.real.new_tensor(noise_by_power(given, alphabet))
            check_constellation(given.replaced(noise_cov=guess), alphabet)
        return 1.0
    factor, stated = 1.0, given.front_end.known_noise()
    for update in range(NOISE_UPDATES):
        seen = given.replaced(noise_cov=factor * stated)
        if isinstance(seen, Block):
            seen = (
                tracked(seen, alphabet).still()
                if seen.motion.moves
                else seen.observation(LMMSEEstimator()(seen))
            )
        if not update:
            check_constellation(seen, alphabet)
        if (excess := noise_excess(seen, alphabet)) == 1:
            break
        factor *= excess
    return factor


def noise_excess(seen: Observation, alphabet: Constellation) -> float:
    """Returns the samples' noise over that of a simulation; 1 unless it is clearly more."""
    variance = float(noise_diagonal(seen.known_noise()).mean())
    ratios = _residual_powers(seen, alphabet) / _residual_powers(
        _simulated(seen, alphabet, variance), alphabet
    )
    dimensions = math.prod(seen.vector_shape) * torch.tensor([seen.samples.shape[-1], seen.users]).clamp_max(
        8
    )
    is_clear = ratios > NOISE_TOLERANCE + 6 / dimensions.sqrt()
    return float(ratios.where(is_clear, 1).max())
