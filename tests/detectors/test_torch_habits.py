"""What a user of PyTorch tries works, or is refused with the reason."""

import pytest
import torch

import sdvb_torch as sd
from tests.support import QPSK, observe

SLOW = pytest.mark.slow


def test_points_and_arguments_that_want_gradients_are_refused():
    points = QPSK.points.clone().requires_grad_()
    for arguments in [points], [QPSK.points, torch.ones(4, requires_grad=True)]:
        with pytest.raises(ValueError, match="no gradient would reach"):
            sd.Constellation(*arguments)
    with pytest.raises(ValueError, match="damping is kept as a number"):
        sd.EP(QPSK, damping=torch.nn.Parameter(torch.tensor(0.3)))
    assert sd.Constellation(points.detach()) == QPSK


@pytest.mark.parametrize(
    ("kind", "name"),
    [(sd.EP, "damping"), (sd.SDEP, "damping"), (sd.SDEP, "symbol_damping"), (sd.SDVB, "prior_rate")],
)
def test_a_parameter_in_place_of_a_number_gets_its_gradient(kind, name):
    observation = observe(snr_db=0, dtype=torch.complex128)[0]

    def loss(value):
        setattr(detector := kind(QPSK, **({"tolerance": 0} if kind is sd.SDVB else {})), name, value)
        return detector(observation).log_probs[..., 0].exp().sum()

    loss(parameter := torch.nn.Parameter(torch.tensor(0.3, dtype=torch.float64))).backward()
    assert parameter.grad == pytest.approx((loss(0.3 + 1e-6) - loss(0.3 - 1e-6)).item() / 2e-6, rel=1e-3)


@pytest.mark.parametrize("kind", [sd.EP, sd.ML])
def test_vmap_is_refused(kind):
    seen = observe()[0]
    with pytest.raises(ValueError, match="batched already"):
        torch.vmap(lambda y, h: kind(QPSK)(sd.Observation(y, h, seen.adc, 0.1)).indices)(
            seen.samples[:, None], seen.channel[:, None]
        )


@pytest.mark.parametrize(
    "network",
    [
        sd.DetNet(QPSK, 3, 2),
        sd.UnfoldedEP(QPSK, 2),
        pytest.param(sd.OAMPNet2(QPSK, 2), marks=SLOW),
        pytest.param(sd.MMNet(QPSK, 3, 2), marks=SLOW),
        pytest.param(sd.FBMDetNet(QPSK, 2), marks=SLOW),
        pytest.param(sd.GEPNet(QPSK, 2, cavity_logits=True), marks=SLOW),
    ],
    ids=lambda network: type(network).__name__,
)
def test_a_network_compiles_as_one_graph_and_keeps_its_checks(network):
    graphs, observation = [], observe(order=0)[0]
    torch.compiler.reset()
    compiled = torch.compile(network, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    first, second = (each(observation) for each in (compiled, network))
    assert len(graphs) == 1
    outputs = (found.log_probs if found.is_soft else found.estimate.abs() for found in (first, second))
    gradients = (
        torch.autograd.grad(output.sum(), [*network.parameters()], materialize_grads=True)
        for output in outputs
    )
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-3)
    with pytest.raises(TypeError, match="takes an Observation"):
        compiled(observation.samples)
