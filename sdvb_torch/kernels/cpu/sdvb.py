"""SD-VB's forward pass."""

from torch import Tensor

from sdvb_torch.inference.priors import of_vectors
from sdvb_torch.inference.variational_problem import History, Problem, Settings
from sdvb_torch.kernels.cpu.compiling import kernel, share
from sdvb_torch.kernels.cpu.moments import Alphabet
from sdvb_torch.kernels.cpu.sdvb_tile import Job, iterate, load, new_job, new_tile
from sdvb_torch.kernels.cpu.tiling import Tiling


def run(problem: Problem, settings: Settings) -> History:
    return History.unpacked(_packed(problem, settings))


def _packed(problem: Problem, settings: Settings) -> Tensor:
    (batch, vectors, _), users = problem.samples.shape, problem.channel.shape[-1]
    slots, (tiling, rest) = len(problem.controls) if settings.trace else 1, Tiling.with_rest(problem.samples)
    output = problem.samples.new_empty(slots, batch, vectors, 2 * users + 1)
    _detect(
        tiling.tiles // 4, new_job(problem, settings, output), tiling, Alphabet.of(settings.constellation)
    )
    if rest.numel():
        last = slice(None), slice(-rest.shape[1], None)
        settings = settings._replace(constellation=of_vectors(settings.constellation, last))
        output[:, :, last[1]] = _packed(problem._replace(samples=rest), settings)
    return output


@kernel
def _detect(part: int, parts: int, job: Job, tiling: Tiling, alphabet: Alphabet) -> None:
    tile, indices = new_tile(job, tiling, alphabet), share(part, parts, tiling.tiles)
    for index in indices:
        first, count = load(job, tiling, tile, index, index == indices.start)
        iterate(job, alphabet, tile, first, count, None)
