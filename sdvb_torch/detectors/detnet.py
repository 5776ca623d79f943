"""DetNet: Samuel, Diskin and Wiesel, "Learning to Detect", arXiv 1805.07631."""

import torch
from torch import Tensor, nn

from sdvb_torch.core.checks import check_choice, check_count
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference.linalg import real_matrix
from sdvb_torch.link.constellation import Constellation


class _Layer(nn.Module):
    def __init__(self, users: int, points: int, hidden: int, memory: int) -> None:
        super().__init__()
        self.matched_step, self.gram_step, self.sharpness = (
            nn.Parameter(torch.tensor(start, dtype=torch.float32)) for start in (0.5, 0.5, 1.0)
        )
        self.hidden = nn.Linear(2 * users + memory, hidden, dtype=torch.float32)
        self.output = nn.Linear(hidden, users * points + memory, dtype=torch.float32)
        nn.init.zeros_(self.output.bias)
        nn.init.normal_(self.output.weight, std=1e-3)

    def forward(self, step: Tensor, memory: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Returns scores [K, M, V] and the new memory, from `step` [V, 2 K] and `memory` [width, V].

        The V vectors lie along the last axis, where torch's sums over the points vectorise.
        """
        (users, count), dtype = (step.shape[1] // 2, len(points)), step.dtype
        first, second = (layer.weight.to(dtype) for layer in (self.hidden, self.output))
        hidden = torch.addmm(self.hidden.bias.to(dtype)[:, None], first[:, : 2 * users], step.T)
        hidden = hidden.addmm_(first[:, 2 * users :], memory).relu_()
        output = torch.addmm(self.output.bias.to(dtype)[:, None], second, hidden)
        scores, parts = output[: users * count].view(users, count, -1), step.T.view(users, 2, -1)
        nearness = torch.baddbmm(scores, (2 * self.sharpness * points).expand(users, -1, -1), parts)
        scores = nearness - self.sharpness * points.square().sum(-1, keepdim=True)
        return scores, memory + output[users * count :]


class DetNet(Detector):
    """The detection network (Samuel, Diskin and Wiesel, 2019) unfolds projected gradient descent.

    Each projection is a small network, and it works on the whitened model.

        q = x + delta_1 H^H y - delta_2 H^H H x        z = relu(W_1 [q, v] + b_1)
        scores = W_2 z + b_2        v += W_3 z + b_3        x = the mean under softmax(scores)

    The scores also get a trainable multiple of -|q - point|^2, so that the untrained network is
    already a detector.

    Args:
        users: K, to which the weights are tied.
        layers: how many.
        hidden, memory: the widths of z and v; 64 and 32 by default.
        widths: "authors" sets them to 8 K and 2 K for up to four points, else to 16 K and 8 K.
    """

    def __init__(
        self,
        constellation: Constellation,
        users: int,
        layers: int = 30,
        hidden: int | None = None,
        memory: int | None = None,
        *,
        widths: str = "fixed",
    ) -> None:
        super().__init__(constellation)
        if check_choice("widths", widths, ("fixed", "authors")) == "authors":
            if (hidden, memory) != (None, None):
                raise ValueError("set widths='authors', or hidden and memory, not both")
            factors = (8, 2) if len(constellation) <= 4 else (16, 8)
            hidden, memory = (factor * check_count("users", users, 1, 256) for factor in factors)
        hidden, memory = 64 if hidden is None else hidden, 32 if memory is None else memory
        self.users, self.memory = check_count("users", users, 1, 512), check_count("memory", memory, 1, 4096)
        sizes = users, len(constellation), check_count("hidden", hidden, 1, 4096), memory
        self.layers = nn.ModuleList(_Layer(*sizes) for _ in range(check_count("layers", layers, 1, 1000)))

    @built_in
    def forward(self, observation: Observation, trace: bool = False) -> Detection:
        if observation.channel.shape[-1] != self.users:
            raise ValueError(
                f"this DetNet is built for {self.users} users, not {observation.channel.shape[-1]}"
            )
        gram, matched = observation.normal_equations()
        # A unit mean diagonal keeps the learned steps valid at every SNR.
        scale = 1 / gram.diagonal(dim1=-2, dim2=-1).real.mean(-1).clamp_min(1e-20)[:, None, None]
        gram, matched = real_matrix(gram * scale), real_parts(matched * scale).flatten(-2)
        points, shape = real_parts(self.constellation.like(matched).points), matched.shape[:2]

        estimate, memory = torch.zeros_like(matched), matched.new_zeros(self.memory, shape.numel())
        identity, history = torch.eye(2 * self.users, dtype=gram.dtype, device=gram.device), []
        for layer in self.layers:
            assert isinstance(layer, _Layer)
            step = torch.baddbmm(layer.matched_step * matched, estimate, identity - layer.gram_step * gram)
            scores, memory = layer(step.flatten(0, 1), memory, points)
            estimate = (points.T @ scores.softmax(1)).flatten(0, 1).T.unflatten(0, shape)
            history.append(scores.permute(2, 0, 1).unflatten(0, shape))
        detection = Detection(
            history[-1], self.constellation, layer_logits=history[:-1] if self.training else ()
        )
        return detection.traced(scores.argmax(-1) for scores in history[:-1]) if trace else detection
