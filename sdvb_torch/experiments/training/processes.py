"""The processes that share a training run: one, or several under torchrun or our launchers.

All draw the same batch, and each detects a share of its channels. The detections are joined before the
loss, so any loss gives the weights of a single process, and a run may continue with another number of them.
Only layers that draw random numbers, such as dropout, draw other ones.
"""

import atexit
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parallel import DistributedDataParallel

from sdvb_torch.experiments.training.gradients import Evaluation

Result = TypeVar("Result")


@dataclass(frozen=True)
class Processes:
    device: torch.device
    rank: int = 0
    count: int = 1
    splits: bool = True  # else each takes the whole batch

    def suited_to(self, receiver: nn.Module) -> "Processes":
        """Lets batch normalisation see the whole batch. torch's own remedy for that needs a GPU."""
        if self.count == 1 or not any(isinstance(each, _BatchNorm) for each in receiver.modules()):
            return self
        if self.device.type != "cuda":
            return replace(self, splits=False)
        nn.SyncBatchNorm.convert_sync_batchnorm(receiver)
        return self

    def share(self, channels: int) -> slice:
        """This process's channels of a batch. If there are too few to share, each takes them all."""
        if self.count == 1 or channels < self.count or not self.splits:
            return slice(None)
        return slice(channels * self.rank // self.count, channels * (self.rank + 1) // self.count)

    def joined(self, channels: int, axis: int, own: Tensor) -> Tensor:
        """The whole batch from each process's `own` share. Gradients reach that share alone."""
        if (rows := self.share(channels)) == slice(None):
            return own
        own = own.movedim(axis, 0)
        whole = own.new_zeros(channels, *own.shape[1:], dtype=torch.promote_types(own.dtype, torch.uint8))
        whole[rows] = own.detach()
        distributed.all_reduce(whole)
        whole = whole.to(own.dtype)
        if own.requires_grad:  # torch takes the mean of the shares' gradients, and we need their sum
            own.register_hook(lambda gradient: None if gradient is None else self.count * gradient)
        return torch.cat([whole[: rows.start], own, whole[rows.stop :]]).movedim(0, axis)

    def synchronised(
        self, parameters: Sequence[nn.Parameter]
    ) -> Callable[[Evaluation], tuple[Tensor, Tensor]]:
        """Gives what runs an evaluation, so that its backward pass averages the processes' gradients."""
        if self.count == 1:
            return lambda evaluate: evaluate()
        return DistributedDataParallel(_Evaluator(parameters), find_unused_parameters=True)

    def from_first(self, function: Callable[[], Result]) -> Result:
        """Runs in the first process. All get its result, or raise its error."""
        if self.count == 1:
            return function()
        outcome: list[Any] = [None, None]
        if self.rank == 0:
            try:
                outcome[0] = function()
            except (ValueError, OSError) as error:
                outcome[1] = error
        distributed.broadcast_object_list(outcome)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]


class _Evaluator(nn.Module):
    def __init__(self, parameters: Sequence[nn.Parameter]) -> None:
        super().__init__()
        self.trained = nn.ParameterList(parameters)

    def forward(self, evaluate: Evaluation) -> tuple[Tensor, Tensor]:
        return evaluate()


def join(device: torch.device, run: object) -> Processes:
    """Finds the other processes, if any. Those that were each given another `run` train apart."""
    if "SUBMITIT_EXECUTOR" in os.environ and "RANK" not in os.environ:
        _export_submitted_job()
    is_ours = distributed.is_available() and not distributed.is_initialized()
    if not distributed.is_available() or (is_ours and int(os.environ.get("WORLD_SIZE", "1")) == 1):
        return Processes(device)
    if device.type == "cuda":
        local = int(os.environ.get("LOCAL_RANK", torch.cuda.current_device())) % torch.cuda.device_count()
        torch.cuda.set_device(device := torch.device("cuda", local if device.index is None else device.index))
    if is_ours:  # it stays, since a group cannot be formed twice at one address
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
        atexit.register(distributed.destroy_process_group)
    runs: list[object] = [None] * distributed.get_world_size()
    distributed.all_gather_object(runs, run)
    is_shared = all(other == run for other in runs)
    return Processes(device, distributed.get_rank(), len(runs)) if is_shared else Processes(device)


def _export_submitted_job() -> None:
    """Sets the variables that torchrun would, for the tasks of a job of our launchers."""
    import submitit

    if submitit.JobEnvironment().num_tasks > 1:
        # A cluster may have set the address or the port for all jobs, which Submitit takes for a mistake.
        submitit.helpers.TorchDistributedEnvironment().export(set_cuda_visible_devices=False, overwrite=True)
