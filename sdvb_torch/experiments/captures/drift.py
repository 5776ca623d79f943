"""How fast a capture's channel moves, found from its own samples.

`JED` detects each vector with an estimate from the others. So what its decisions leave of the samples is a
fair test of each speed: too low a one cannot follow the channel, and too high a one fits the noise.
"""

from sdvb_torch.core.tensors import power
from sdvb_torch.detectors.moving import MovingObservation
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.estimate import Estimate
from sdvb_torch.estimators.jed import JED
from sdvb_torch.link.constellation import Constellation

TURNS = (0.02, 0.04, 0.08, 0.16, 0.32, 0.64)  # the deviations of the users' phases over the block, in cycles
CLEAR_GAIN = 0.8  # a speed must leave less than this share of what a still channel leaves
LEAST_TIMES = 8


def found_offset(block: Block, alphabet: Constellation) -> float:
    """Returns the `carrier_offset` that explains the block best, which is 0 unless it is clearly better."""
    if block.samples.shape[1] < LEAST_TIMES:
        return 0.0
    misfits = {0.0: CLEAR_GAIN * (still := _misfit(block, alphabet))}
    for turns in TURNS:
        offset = turns / sum(block.lengths)
        misfits[offset] = _misfit(block.replaced(carrier_offset=offset), alphabet)
        is_past_the_best = misfits[offset] > min(misfits.values()) < misfits[0.0]
        if is_past_the_best or (len(misfits) > 3 and min(list(misfits.values())[1:]) > still):
            break
    return min(misfits, key=misfits.__getitem__)


def tracked(block: Block, alphabet: Constellation) -> MovingObservation:
    """Returns the data with the channel that `JED` follows."""
    found = JED(alphabet)(block).channel
    assert found is not None
    observation = block.observation(Estimate(found))
    assert isinstance(observation, MovingObservation)
    return observation


def _misfit(block: Block, alphabet: Constellation) -> float:
    """Returns the power that the decisions leave along the users' channels."""
    detection = JED(alphabet)(block)
    assert detection.channel is not None
    seen = block.observation(Estimate(detection.channel))
    model, times = seen.linear_model(), block.samples.shape[1]
    symbols = detection.symbols.unflatten(1, (times, -1)).permute(2, 1, 0, 3)  # [A, T, B, K]
    symbols = symbols.flatten(0, 2)[:, None] if block.motion.moves else symbols.transpose(1, 2).flatten(0, 1)
    samples, channel = model.whitened()
    heard = power((samples - symbols @ channel.mT) @ channel.conj())
    return float((heard / power(channel).sum(1, keepdim=True).clamp_min(1e-30)).mean())
