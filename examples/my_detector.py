"""A detector of your own: gradient descent on the whitened model, with learned step sizes."""

import torch

import sdvb_torch as sd


class LearnedDescent(torch.nn.Module):
    def __init__(self, constellation: sd.Constellation, layers: int = 12) -> None:
        super().__init__()
        self.constellation = constellation
        self.steps = torch.nn.Parameter(torch.full((layers,), 0.3))
        self.sharpness = torch.nn.Parameter(torch.ones(layers))

    def forward(self, observation: sd.Observation) -> sd.Detection:
        gram, matched = observation.normal_equations()
        scale = gram.diagonal(dim1=-2, dim2=-1).real[:, None]
        points = self.constellation.like(matched).points
        estimate = torch.zeros_like(matched)
        for step, sharpness in zip(self.steps, self.sharpness, strict=True):
            moved = estimate + step * (matched - estimate @ gram.mT) / scale
            logits = -sharpness * (moved[..., None] - points).abs().square()
            estimate = (logits.softmax(-1) * points).sum(-1)
        return sd.Detection(logits, self.constellation)
