"""MMNet: Khani, Alizadeh, Hoydis and Fleming, "Adaptive Neural Signal Detection", arXiv 1906.04610."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sdvb_torch.core.checks import check_choice, check_count, check_number
from sdvb_torch.core.devices import elements_at_once
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import from_parts, power, real_parts
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.whitening import NormalEquations
from sdvb_torch.link.constellation import Constellation, draw_indices

ONLINE_DEFAULTS = {"steps": 1000, "vectors": 500, "learning_rate": 1e-3, "start": "random"}
FIT_ELEMENTS = 2**22  # of the simulated residuals, in all layers, of the channels that train together


class MMNet(Detector):
    """MMNet (Khani et al., arXiv 1906.04610) unfolds thresholding with a noise estimate.

    It works on the whitened model, and each layer does

        z = x + c W (y - H x)        x = E[s | z, tau / omega]

    where tau follows from W and the residual's power, and omega has one entry for each real unknown.

    Args:
        users: K, to which the "iid" form's weights are tied.
        layers: how many.
        form: "iid" has W = H^H, and `sdvb train` learns c and omega. "channel" has c = 1, and learns
            W and omega for each channel inside every call, with Adam on simulated vectors.
        steps, vectors, learning_rate: of that training; the authors' 1000, 500 and 1e-3 by default.
        start: of that training: the authors' "random" W, or "lmmse" for unbiased LMMSE filters.
    """

    takes_any_constellation = True

    def __init__(
        self,
        constellation: Constellation,
        users: int | None = None,
        layers: int = 10,
        *,
        form: str = "iid",
        steps: int | None = None,
        vectors: int | None = None,
        learning_rate: float | None = None,
        start: str | None = None,
    ) -> None:
        super().__init__(constellation)
        self.layers = check_count("layers", layers, 1, 1000)
        self.form = check_choice("form", form, ("iid", "channel"))
        self.users = None if users is None else check_count("users", users, 1, 512)
        given = zip(ONLINE_DEFAULTS, (steps, vectors, learning_rate, start), strict=True)
        chosen: dict = {name: value for name, value in given if value is not None}
        online: dict = ONLINE_DEFAULTS | chosen
        self.steps = check_count("steps", online["steps"], 0)
        self.vectors = check_count("vectors", online["vectors"], 1, 100_000)
        self.learning_rate = check_number("learning_rate", online["learning_rate"], positive=True)
        self.start = check_choice("start", online["start"], ("random", "lmmse"))
        if self.form == "iid":
            if chosen:
                raise ValueError(
                    f"{next(iter(chosen))} would have no effect: it is a setting of form='channel'"
                )
            if self.users is None:
                raise ValueError("MMNet's iid form needs `users`, since its weights are tied to one K")
            self.theta = nn.Parameter(torch.ones(layers, dtype=torch.float32))
            self.omega = nn.Parameter(1 + 0.1 * torch.randn(layers, self.users, 2, dtype=torch.float32))

    @built_in
    def forward(self, observation: Observation, trace: bool = False) -> Detection:
        if self.users not in (None, observation.channel.shape[-1]):
            raise ValueError(
                f"this MMNet is built for {self.users} users, not {observation.channel.shape[-1]}"
            )
        samples, channel = observation.whitened()
        # The initial weights assume columns of unit mean square norm.
        noise = 1 / power(channel).sum(-2, keepdim=True).mean(-1, keepdim=True).clamp_min(1e-20)
        samples, channel = samples * noise.sqrt(), channel * noise.sqrt()
        if self.form == "iid":
            filters, gains = channel.mH[None], self.theta.square()
            omega: Tensor = self.omega[:, None]
        else:
            size = max(
                elements_at_once(channel.device, FIT_ELEMENTS)
                // (self.layers * self.vectors * channel.shape[1]),
                1,
            )
            fits = [self._fit(*part) for part in zip(channel.split(size), noise.split(size), strict=True)]
            filters, omega = (torch.cat(parts, 1) for parts in zip(*fits, strict=True))
            gains = noise.new_ones(self.layers)
        evidence = self._layers(samples, channel, noise, filters, gains.to(noise), omega.to(noise))
        kept = evidence if self.training and self.form == "iid" else evidence[-1:]
        *earlier, last = (layer.logits(self.constellation) for layer, _ in kept)
        detection = Detection(last, self.constellation, layer_logits=earlier)
        decisions = (layer.logits(self.constellation).argmax(-1) for layer, _ in evidence[:-1])
        return detection.traced(decisions) if trace else detection

    def _layers(
        self, samples: Tensor, channel: Tensor, noise: Tensor, filters: Tensor, gains: Tensor, omega: Tensor
    ) -> Sequence[tuple[Evidence, Tensor]]:
        """Each layer's evidence and mean. `filters` is [L or 1, B, K, N] and `omega` [L, B, K, 2]."""
        antennas, users = channel.shape[1:]
        identity = torch.eye(users, dtype=channel.dtype, device=channel.device)
        estimate, history = samples.new_full((*samples.shape[:2], users), self.constellation.mean), []
        energies = (power(m).sum((-2, -1), keepdim=True) for m in (identity - filters @ channel, filters))
        by_layer = (terms.expand(self.layers, -1, -1, -1) for terms in (filters, *energies))
        for filter_, leakage, norm, gain, sharpness in zip(*by_layer, gains, omega, strict=True):
            residual = samples - estimate @ channel.mT
            statistic = real_parts(estimate + gain * (residual @ filter_.mT))
            excess = real_parts(residual).flatten(-2).square().sum(-1, keepdim=True) - antennas * noise
            error = (excess / (2 * users)).clamp_min(1e-9)
            variance = ((error * leakage + noise / 2 * norm) / users).clamp_min(1e-20)
            precision = sharpness[:, None] / variance[..., None]
            evidence = Evidence(statistic * precision, precision)
            estimate = from_parts(evidence.moments(self.constellation)[0])
            history.append((evidence, estimate))
        return history

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _fit(self, channel: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """W [L, B, K, N] and omega [L, B, K, 2] for channels [B, N, K] and noise variances [B, 1, 1].

        All channels get the same random numbers, so that none depends on its batch mates.
        """
        channel, noise, prior = (
            channel.detach().clone(),
            noise.detach().clone(),
            self.constellation.like(channel),
        )
        batch, antennas, users = channel.shape
        streams = Streams(0, [0], 1, channel.device, "mmnet").giving(channel.dtype)
        filters = 0.01 * 2**0.5 * streams.normal(self.layers, users, antennas).transpose(0, 1)
        omega = 1 + 0.1 * streams.normal(self.layers, users, 2, dtype=noise.dtype).transpose(0, 1)
        if self.start == "lmmse":
            # Later layers expect a smaller error, as those of a trained network do.
            errors = prior.variance * torch.logspace(0, -1, self.layers).to(noise)
            filters = torch.stack([_unbiased_lmmse(channel, noise / error) for error in errors])
        filters, omega = (t.expand(-1, batch, -1, -1).clone().requires_grad_() for t in (filters, omega))
        optimizer = torch.optim.Adam([filters, omega], self.learning_rate)
        for _ in range(self.steps):
            sent = prior.points[draw_indices(prior, streams, self.vectors, users)]
            samples = sent @ channel.mT + noise.sqrt() * streams.normal(self.vectors, antennas)
            layers = self._layers(samples, channel, noise, filters, noise.new_ones(self.layers), omega)
            optimizer.zero_grad()
            torch.stack([power(mean - sent).mean((1, 2)).sum() / 2 for _, mean in layers]).sum().backward()
            optimizer.step()
        return filters.detach(), omega.detach()


def _unbiased_lmmse(channel: Tensor, loading: Tensor) -> Tensor:
    gram = (channel.mH @ channel / loading).to(torch.complex128)
    covariance = NormalEquations(gram, gram[:, :0]).gaussian_posterior(0, 1)[1]
    gains = (covariance @ gram).diagonal(dim1=-2, dim2=-1).real.clamp_min(1e-6)
    return (covariance / gains[..., None]).to(channel) @ channel.mH / loading
