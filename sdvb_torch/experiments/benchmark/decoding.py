"""Our decoder against Sionna's, on the (480, 240) code with QPSK over AWGN."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import torch
from torch import Tensor

from sdvb_torch.experiments.benchmark.rows import Bench, Figure, Target
from sdvb_torch.experiments.benchmark.timing import Workload
from sdvb_torch.receivers.code import LDPCCode

INFORMATION, LENGTH, EBN0_DB = 240, 480, 2.0
PEER_BATCHES = (64, 512)
OURS = {"flooding": 20, "layered": 12}  # iterations; 12 layered ones do no worse than 20 of flooding


def _received(code: LDPCCode, ebn0_db: float, words: int, device: torch.device) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    snr = 2 * code.information / code.length * 10 ** (ebn0_db / 10)
    bits = (torch.rand(words, code.information, generator=generator) < 0.5).to(device)
    noise = torch.randn(words, code.length, generator=generator).to(device)
    return bits, 2 * snr * (2 * code.encode(bits) - 1.0) + 2 * snr**0.5 * noise


def decoding(code: Callable[[], LDPCCode], ebn0_db: float, size: int, device: torch.device) -> Workload:
    """Decodes `size` codewords."""
    return Workload(partial((built := code()).decode, _received(built, ebn0_db, size, device)[1]), size)


@cache
def _peer(device: torch.device) -> Callable[[Tensor], Tensor]:
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    return LDPC5GDecoder(LDPC5GEncoder(INFORMATION, LENGTH, 2, device=str(device)), device=str(device))


def _peer_decoding(size: int, device: torch.device) -> Workload:
    llrs = _received(LDPCCode(INFORMATION, LENGTH), EBN0_DB, size, device)[1]
    return Workload(partial(_peer(llrs.device), llrs), size)


def peers(bench: Bench) -> dict[str, Workload]:
    sizes = {bench.size(_peer_decoding, size) for size in PEER_BATCHES}
    return {f"{size} codewords": _peer_decoding(size, bench.device) for size in sizes}


def error_rates(bench: Bench) -> Iterator[Figure]:
    """Gives the BLERs on the same codewords."""
    bits, llrs = _received(LDPCCode(INFORMATION, LENGTH), EBN0_DB, 512 if bench.quick else 4096, bench.device)

    def bler(decided: Tensor) -> float:
        return float((decided != bits).any(-1).float().mean())

    theirs = bler(torch.cat([_peer(llrs.device)(part) for part in llrs.split(PEER_BATCHES[0])]).bool())
    yield Figure("BLER of Sionna's decoder", theirs)
    for schedule, iterations in OURS.items():
        ours = bler(LDPCCode(INFORMATION, LENGTH, 2, iterations, schedule).decode(llrs))
        yield Figure(f"BLER of `{schedule}`", ours, Target(most=theirs))
