"""GEPNet: Kosasih et al., "Graph Neural Network Aided MU-MIMO Detectors", arXiv 2201.03731."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu_, linear

from sdvb_torch.core.checks import check_count, check_flag, check_number
from sdvb_torch.core.chunks import in_chunks
from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference.linalg import raise_if_failed, real_matrix
from sdvb_torch.inference.marginals import gaussian_marginals
from sdvb_torch.inference.propagation import INITIAL_PRECISION, WHAT_FAILED, matching_sites
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.link.constellation import LOG_ZERO, Constellation

EMBEDDING, MEMORY, ROUNDS = 8, 64, 2
MIN_VARIANCE = 1e-13
FACTORS = 3  # that a network with the cavity's logits gives besides its own
# Edges at a time. On the CPU their hidden layer then stays in the cache.
CPU_EDGES, GPU_EDGES = 2**13, 2**20


def _relu(values: Tensor) -> Tensor:
    """In place. On the CPU, this one's backward pass is five times faster than that of `relu`."""
    return leaky_relu_(values, 0.0)


class _GraphNetwork(nn.Module):
    """On a complete graph with one node for each real unknown. Tensors are [vectors, nodes, ...]."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(3, EMBEDDING)
        self.first = nn.Linear(2 * EMBEDDING + 2, 64)
        self.second, self.third = nn.Linear(64, 32), nn.Linear(32, EMBEDDING)
        self.remember, self.update = nn.GRUCell(EMBEDDING + 2, MEMORY), nn.Linear(MEMORY, EMBEDDING)

    def edge_terms(self, gram: Tensor, noise: Tensor) -> Tensor:
        """The part of the first layer that no round changes."""
        features = torch.stack([-gram, noise[..., None].expand_as(gram)], -1)
        return linear(features, self.first.weight[:, -2:], self.first.bias)

    def forward(self, nodes: Tensor, memory: Tensor, edges: Tensor, cavity: Tensor) -> tuple[Tensor, Tensor]:
        for _ in range(ROUNDS):
            # The first layer is linear, so its node terms are found for each node and not for each edge.
            own, other = (linear(nodes, weight) for weight in self.first.weight[:, :-2].chunk(2, 1))
            hidden = _relu((edges + own[:, :, None]).add_(other[:, None])).flatten(0, 2)
            messages = _relu(self.third(_relu(self.second(hidden)))).view(*edges.shape[:3], -1)
            gathered = messages.sum(2) - messages.diagonal(dim1=1, dim2=2).mT
            memory = self.remember(torch.cat([gathered, cavity], -1).flatten(0, 1), memory)
            nodes = self.update(memory).view_as(nodes)
        return nodes, memory


class GEPNet(Detector):
    """The graph expectation propagation network (Kosasih et al., arXiv 2201.03731) is a learned `EP`.

    It works on the whitened real model, with a graph network in place of EP's demapper.

    One set of weights serves any number of users. The defaults are the authors' network.

    Args:
        constellation: a square QAM.
        iterations: of EP, each with two rounds of messages.
        damping: the weight of a site's new value.
        cavity_logits: start as `EP`, which learns far sooner. The cavity's own logits are added to the
            network's, and sites start and move as in `EP`. The network reads the logarithm of the cavity's
            variance, and also gives factors on those logits, on the damping and on the result.
        training_iterations: in training mode only this many run, with the damping raised in proportion.
            Gradients through few iterations are steadier, and many gentle ones detect better.
    """

    _single_limit_db = 44.0

    def __init__(
        self,
        constellation: Constellation,
        iterations: int = 10,
        *,
        damping: float = 0.3,
        cavity_logits: bool = False,
        training_iterations: int | None = None,
    ) -> None:
        super().__init__(constellation)
        self.iterations = check_count("iterations", iterations, 1, 1000)
        self.damping = check_number("damping", damping, 0, 1, positive=True)
        self.cavity_logits = check_flag("cavity_logits", cavity_logits)
        self.training_iterations = check_count(
            "training_iterations",
            iterations if training_iterations is None else training_iterations,
            1,
            iterations,
        )
        if self.damping * iterations > self.training_iterations:
            raise ValueError(f"training_iterations={training_iterations} would raise the damping above 1")
        outputs = len(constellation.square_grid("GEPNet").levels[0]) + FACTORS * self.cavity_logits
        self.graph = _GraphNetwork()
        self.readout = nn.Sequential(nn.Linear(EMBEDDING, 64), nn.Linear(64, 32), nn.Linear(32, outputs))
        if self.cavity_logits:
            for parameter in self.readout[-1].parameters():
                nn.init.zeros_(parameter)
        self.float()

    @built_in
    def forward(self, observation: Observation, trace: bool = False) -> Detection:
        gram, matched = observation.normal_equations(torch.complex128)
        # The network reads these as they are, so the columns get a unit mean square norm.
        scale = 1 / gram.diagonal(dim1=-2, dim2=-1).real.mean(-1).clamp_min(1e-20)[:, None]
        gram, matched = real_matrix(gram * scale[..., None]), real_parts(matched * scale[..., None])
        size = (CPU_EDGES if gram.is_cpu else GPU_EDGES) // gram.shape[-1] ** 2
        by_level = in_chunks(partial(self._propagate, trace), size, matched.flatten(-2), gram, scale / 2)
        by_level = by_level.to(observation.samples.real.dtype).unflatten(-2, (-1, 2))
        return self._detection(by_level, trace)

    @outside_graphs
    def _detection(self, by_level: Tensor, trace: bool) -> Detection:
        raise_if_failed(by_level.isnan(), WHAT_FAILED)
        *earlier, last = map(self.constellation.join_levels, by_level.unbind(2))
        detection = Detection(last, self.constellation)
        return detection.traced(logits.argmax(-1) for logits in earlier) if trace else detection

    def _propagate(self, trace: bool, matched: Tensor, gram: Tensor, noise: Tensor) -> Tensor:
        """Returns logits [vectors, iterations, nodes, levels], of the last iteration alone unless traced."""
        learned = self.graph.embed.weight.dtype
        features = torch.stack([matched, -gram.diagonal(dim1=-2, dim2=-1), noise.expand_as(matched)], -1)
        nodes = self.graph.embed(features.to(learned))
        edges = self.graph.edge_terms(gram.to(learned), noise.to(learned))
        memory = nodes.new_zeros(matched.numel(), MEMORY)
        gram, matched = gram / noise[..., None], matched / noise

        start = (INITIAL_PRECISION if self.cavity_logits else 1) * 2 / self.constellation.energy
        sites, failures = Evidence(torch.zeros_like(matched), torch.full_like(matched, start)), []
        demap = self._corrected if self.cavity_logits else self._learned
        iterations = self.training_iterations if self.training else self.iterations
        damping = self.damping * self.iterations / iterations
        history = []
        for _ in range(iterations):
            mean, variance, _, failed = gaussian_marginals(gram, sites.precision, matched + sites.linear)
            failures.append(failed)
            precision = 1 / variance
            cavity = Evidence(
                mean * precision - sites.linear, (precision - sites.precision).clamp(1e-6, 1 / MIN_VARIANCE)
            )
            width = 2 - cavity.precision.log() / 2 if self.cavity_logits else 1 / cavity.precision
            seen = torch.stack([cavity.linear / cavity.precision, width], -1)
            nodes, memory = self.graph(nodes, memory, edges, seen.to(learned))
            logits, proposed, step = demap(self.readout(nodes).to(matched.dtype), cavity, damping)
            sites = Evidence(*(old.lerp(new, step) for old, new in zip(sites, proposed, strict=True)))
            history.append(logits)
        kept = torch.stack(history if trace else history[-1:], 1)
        return kept.masked_fill(torch.stack(failures).any(), torch.nan)  # to be found outside the graph

    def _learned(self, logits: Tensor, cavity: Evidence, damping: float) -> tuple[Tensor, Evidence, Tensor]:
        """The logits, the proposed sites, and their weights."""
        mean, variance = self._moments(logits)
        proposed = Evidence(mean / variance - cavity.linear, 1 / variance - cavity.precision)
        return logits, proposed, damping * (proposed.precision >= 0).to(mean)

    def _corrected(
        self, outputs: Tensor, cavity: Evidence, damping: float
    ) -> tuple[Tensor, Evidence, Tensor]:
        levels, log_priors = self.constellation.like(outputs).square_grid("GEPNet")
        on_cavity, on_result, on_odds = outputs[..., -FACTORS:].clamp(-10, 10).exp().split(1, -1)
        own = (
            -0.5
            * cavity.precision[..., None]
            * ((cavity.linear / cavity.precision)[..., None] - levels[0]).square()
        )
        logits = outputs[..., :-FACTORS] + on_cavity * own + log_priors.repeat(own.shape[-2] // 2, 1)
        odds = damping * on_odds[..., 0]
        proposed = matching_sites(cavity, *self._moments(logits), self.constellation)
        return on_result * logits.clamp_min(LOG_ZERO / 1e5), proposed, odds / (odds + 1 - damping)

    def _moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        levels, weights = self.constellation.like(logits).square_grid("GEPNet").levels[0], logits.softmax(-1)
        mean = weights @ levels
        return mean, (weights * (levels - mean[..., None]).square()).sum(-1).clamp_min(MIN_VARIANCE)
