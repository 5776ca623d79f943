"""The ADC's feedback loop in one launch, with the arithmetic of `converters.loop.torch_loop`."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.kernels.cuda.launching import WARP, Launch, Variant, as_floats, as_integers, launchable


def variant(inputs: Tensor, *_: object) -> Variant | None:
    return {"BLOCK": 4 * WARP} if inputs.dtype == torch.complex64 else None


def run(
    constants: Variant, inputs: Tensor, shaping: Shaping, offsets: Tensor, step: Tensor, bits: int
) -> tuple[Tensor, Tensor]:
    samples, errors = inputs.new_empty(inputs.shape), inputs.new_empty(inputs.shape)
    groups, vectors, antennas = inputs.shape
    tensors = {
        "inputs": inputs,
        "taps": shaping.taps,
        "offsets": offsets,
        "step_at": step,
        "samples": samples,
        "errors": errors,
    }
    sizes = {"total": groups * vectors, "vectors": vectors, "antennas": antennas, "slots": len(shaping.lags)}
    arguments = {"lags": as_integers(shaping.lags, inputs.device), **sizes, "top": 2.0 ** (bits - 1)}
    Launch(
        _convert,
        -(-groups * vectors // constants["BLOCK"]),
        {name: as_floats(tensor) for name, tensor in tensors.items()} | arguments,
        constants,
        # A fused multiply-add rounds differently, and one changed level changes all that follow.
        {"num_warps": 4, "enable_fp_fusion": False},
    ).start(inputs.device)
    return samples, errors


@triton.jit
def _quantize(level: tl.tensor, offset: tl.tensor, step: tl.tensor, top: tl.tensor) -> tl.tensor:
    code = tl.floor(tl.div_rn(level, step) + offset)
    return (tl.minimum(tl.where(code > -top, code, -top), top - 1) + 0.5) * step


@launchable
def _convert(
    inputs: tl.tensor,
    taps: tl.tensor,
    offsets: tl.tensor,
    step_at: tl.tensor,
    samples: tl.tensor,
    errors: tl.tensor,
    lags: tl.tensor,
    total: tl.tensor,
    vectors: tl.tensor,
    antennas: tl.tensor,
    slots: tl.tensor,
    top: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    vector = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live, step = vector < total, tl.load(step_at) + tl.zeros([BLOCK], tl.float32)
    for antenna in range(antennas):
        at, own = 2 * (vector * antennas + antenna), vector // vectors * antennas + antenna
        re, im = tl.load(inputs + at, live, 0.0), tl.load(inputs + at + 1, live, 0.0)
        for slot in range(1, slots):
            lag = tl.load(lags + slot)
            fed = tl.where(live, antenna - lag, -1) >= 0
            tap = taps + 2 * ((own - lag) * slots + slot)
            past = errors + at - 2 * lag
            tap_re, tap_im = tl.load(tap, fed, 0.0), tl.load(tap + 1, fed, 0.0)
            past_re, past_im = tl.load(past, fed, 0.0), tl.load(past + 1, fed, 0.0)
            re -= tap_re * past_re - tap_im * past_im
            im -= tap_re * past_im + tap_im * past_re
        sample_re = _quantize(re, tl.load(offsets + 2 * own, live, 0.0), step, top)
        sample_im = _quantize(im, tl.load(offsets + 2 * own + 1, live, 0.0), step, top)
        tl.store(samples + at, sample_re, live)
        tl.store(samples + at + 1, sample_im, live)
        tl.store(errors + at, re - sample_re, live)
        tl.store(errors + at + 1, im - sample_im, live)
