"""The options that say how to read a capture. `sdvb detect` and `train.data_options` share them."""

import argparse
from collections.abc import Sequence
from pathlib import Path


def add_capture_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--pilots-axes", metavar="ORDER", help="PK or KP; for OFDM such as PFK")
    parser.add_argument(
        "--subcarrier-order", help="centred or fft: that of OFDM's channel, pilots and priors"
    )
    parser.add_argument("--guard-subcarriers", type=int, help="how many are empty, at both edges together")
    parser.add_argument("--empty-subcarriers", help="further empty ones, in the FFT's order: 0 is DC")
    parser.add_argument("--first-delay", type=float, help="where --delay-taps start, in samples")
    parser.add_argument("--delay-taps", type=int, help="the channels' length in samples, for an estimator")
    parser.add_argument("--constellation", help="QPSK, 16QAM, 8PSK, ...")
    parser.add_argument("--order", type=int)
    parser.add_argument("--bits", type=int)
    parser.add_argument("--step", type=float)
    parser.add_argument("--steering", type=float, help="phi in radians")
    parser.add_argument("--taps", help="in place of order and steering, such as 1,-1.5+0.2j,0.6")
    parser.add_argument("--rows", type=int, help="of a planar array, which is numbered row by row")
    parser.add_argument("--along", help="rows, columns or both: where a planar array's order acts")
    parser.add_argument("--elevation-steering", type=float, help="phi down a column, in radians")
    parser.add_argument(
        "--codes", help="signed, offset, odd, rounded or offset_rounded: the samples are such integer codes"
    )
    parser.add_argument(
        "--raw", metavar="TYPE,N", help="of a bare recording with N antennas, such as cf32,8 or ci16,8"
    )
    parser.add_argument("--unquantized", action="store_true", help="the samples passed no ADC")
    parser.add_argument(
        "--fit-taps",
        type=Path,
        metavar="FILE",
        help="a capture with its symbols, from which the ADC's taps are fitted",
    )
    parser.add_argument("--noise-variance", type=float, help="N0, in place of the variable noise_cov")
    for role, example in (("samples", "BTN, NTB or BTFN"), ("channel", "BNK, NKB or BFNK")):
        parser.add_argument(f"--{role}-variable", default=role, metavar="NAME")
        parser.add_argument(f"--{role}-axes", metavar="ORDER", help=f"for example {example}")


def capture_options(key: str, words: Sequence[str]) -> argparse.Namespace:
    """Reads the `words` of a config's `key`."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    add_capture_options(parser)
    try:
        options, unknown = parser.parse_known_args([part for word in words for part in word.split()])
    except argparse.ArgumentError as error:
        raise ValueError(f"{key}: {error}") from None
    if unknown:
        raise ValueError(f"{key} has {unknown[0]}, which is no option by which sdvb detect reads a capture")
    return options
