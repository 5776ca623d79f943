"""The `sdvb` command's words. It loads nothing else until they ask for work, so --help answers at once."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sdvb_torch.config.shipped import overlays, suites
from sdvb_torch.experiments.captures.options import add_capture_options
from sdvb_torch.version import __version__

_HYDRA_COMMANDS = {
    "sweep": "run an experiment: sdvb sweep conf=snr_sweep [key=value ...]",
    "train": "train a detector: sdvb train conf=unfolded_sdvb2_qpsk [key=value ...]",
    "export": "write a sweep's trials to a file: sdvb export conf=... export.file=trials.mat",
}


_FIRST = ("snr_sweep", "compare", "headline", "required_snr", "pilots")


def _listings() -> Iterator[str]:
    experiments, trainings = overlays("experiment"), overlays("training")
    groups = {"to start with, for sweep conf=": {name: experiments.pop(name) for name in _FIRST}}
    for suite, runs in suites().items():
        groups[f"more of the suite {suite}"] = {
            name: experiments.pop(name) for name in runs if name in experiments
        }
    for title, configs in (groups | {"training configs, for train conf=": trainings}).items():
        width = max(map(len, configs)) + 2
        yield "\n".join([f"{title}:", *(f"  {name:{width}}{text}" for name, text in configs.items())])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sdvb",
        description="Massive-MIMO detection behind few-bit spatial Sigma-Delta ADCs.",
        epilog="\n\n".join(_listings()) + "\n\nconf= also takes your own YAML file.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")
    for name, text in _HYDRA_COMMANDS.items():
        commands.add_parser(name, help=text)

    reproduce = commands.add_parser("reproduce", help="run every experiment of the paper, or another suite")
    reproduce.add_argument("overrides", nargs="*", metavar="key=value", help="applied to each experiment")
    reproduce.add_argument(
        "--suite",
        default="paper",
        help="paper (the default), claims, beyond, estimation, learned, converters, rough or wideband",
    )
    reproduce.add_argument("-o", "--output", type=Path, help="the default is outputs/<suite>")

    plot = commands.add_parser("plot", help="draw a finished run again, or overlay several")
    table = commands.add_parser(
        "table", help="print a run's points, or the SNR at which its curves reach a rate"
    )
    for command in (plot, table):
        command.add_argument(
            "runs",
            nargs="+",
            help="run folders, or one that holds some" + "; and plot.key=value" * (command is plot),
        )
        command.add_argument("--labels", nargs="+", help="a name for each run")
        command.add_argument("--metric", help="ser, ber ...; the default is the run's own")
    plot.add_argument("-o", "--output", type=Path, help="the name of the .png, .pdf, .svg and .dat files")
    table.add_argument("--snr-at", nargs="+", type=float, default=[], metavar="RATE")
    table.add_argument("--cost", action="store_true", help="parameters and arithmetic, at plot.cost_at")
    table.add_argument("--latex", action="store_true")

    merge = commands.add_parser("merge", help="merge a sweep's shards, or pool runs that differ in the seed")
    merge.add_argument(
        "folders", nargs="+", type=Path, help="the runs or shards, or a folder that holds them"
    )
    merge.add_argument(
        "-o", "--output", type=Path, help="by default the shards' folder, or `pooled` beside the runs"
    )

    _add_detect_options(
        commands.add_parser("detect", help="run a detector on a file of samples and channels")
    )
    inspect = commands.add_parser(
        "inspect", help="list a file's arrays, and the settings that would read them"
    )
    inspect.add_argument("file", type=Path)
    benchmark = commands.add_parser("benchmark", help="measure speed and memory against the targets")
    benchmark.add_argument("--device", default="auto")
    benchmark.add_argument(
        "--sections",
        type=lambda text: text.split(","),
        default=[],
        help="parts of at most three minutes, with commas between them: kernels, detectors, searches, "
        "training, links, antennas, decoders, errors, options, breadth, sweeps, long_sweeps, memory",
    )
    benchmark.add_argument("--seed", type=int, default=0, help="of the links of the section breadth")
    benchmark.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    benchmark.add_argument("-o", "--output", type=Path, help="also write the report to this file")
    return parser


def _add_detect_options(detect: argparse.ArgumentParser) -> None:
    detect.add_argument(
        "files",
        nargs="+",
        type=Path,
        help="array files or recordings, which pool their variables; options win over those",
    )
    detect.add_argument("-o", "--output", type=Path, required=True, help="a new .npz or .mat file")
    detect.add_argument(
        "--detector",
        default="sdvb",
        help="sdvb (the default), lmmse, mrc, zf, ep, sdep, kbest, ml, lmmsevb, mmnet, jed, sdvbjed, "
        "a checkpoint, or module.Class",
    )
    detect.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a detector argument"
    )
    detect.add_argument(
        "--estimator", help="ls, lmmse, sparse or module.Class; lmmse if the file has pilots and no channel"
    )
    detect.add_argument(
        "--output-order", help="given (the default) or fft: that of the subcarriers in the output"
    )
    detect.add_argument(
        "--interference", help="known (the file's variable, by default), estimated or ignored"
    )
    detect.add_argument(
        "--import",
        action="append",
        default=[],
        dest="imports",
        metavar="MODULE",
        help="one of yours that a checkpoint names",
    )
    add_capture_options(detect)
    detect.add_argument("--device", default="auto")


def _commands() -> Any:
    """What imports make is never garbage, and collections would walk it again and again for seconds."""
    if (name := "sdvb_torch.commands") not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            importlib.import_module(name)
            gc.freeze()
        finally:
            gc.enable()
    return importlib.import_module(name)


def main(words: Sequence[str] | None = None) -> None:
    """Set SDVB_TRACEBACK=1 to get a traceback in place of the one-line cause."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # labels may hold letters that the terminal lacks
        sys.stdout.reconfigure(errors="replace")
    atexit.register(gc.freeze)  # the last collections would walk all of torch, for more than a second
    try:
        words = (sys.argv[1:] if words is None else words) or ["--help"]
        options = None if words[0] in _HYDRA_COMMANDS else _parser().parse_args(words)
        _commands().run(words, options)
    except KeyboardInterrupt:
        print("interrupted; the same command, without any restart=true, continues the run", file=sys.stderr)
        sys.exit(130)
    except BrokenPipeError:  # such as `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
