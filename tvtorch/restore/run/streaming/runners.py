"""Where tasks run."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from ...._utils.extras import require
from ...._utils.machine import as_worker

# Each of a cluster's threads gets this many pages to choose parameters for, before their blocks are run.
_PAGES_PER_THREAD = 8
_SECONDS_TO_CONNECT = 20

Value = TypeVar("Value")


class LocalRunner:
    """One task at a time on all cores, which takes the least memory."""

    window = 1

    def results(self, task: Callable[..., Value], calls: Sequence[tuple]) -> Iterator[Value]:
        """The results of these calls of a task, in any order."""
        return (task(*arguments) for arguments in calls)


def _on_worker(task: Callable[..., Value], packed: bytes) -> bytes:
    import cloudpickle

    with as_worker(), torch.no_grad():
        return cloudpickle.dumps(task(*cloudpickle.loads(packed)))


class Cluster(LocalRunner):
    """The scheduler runs a task again if its worker dies. That is safe, since a block is written whole."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.window = _PAGES_PER_THREAD * max(sum(client.nthreads().values()), 1)

    def results(self, task: Callable[..., Value], calls: Sequence[tuple]) -> Iterator[Value]:
        import cloudpickle
        from distributed import KilledWorker, as_completed

        # Packed, since Dask would search the arguments for tasks, and rebuild their tuples.
        futures = [self.client.submit(_on_worker, task, cloudpickle.dumps(call), pure=False) for call in calls]
        completed = as_completed(futures, loop=self.client.loop)
        futures.clear()
        try:
            for future in completed:
                yield cloudpickle.loads(future.result())
        except KilledWorker as error:
            raise RuntimeError("a block killed several workers; give them more memory, or a smaller --tile") from error
        except CancelledError as error:
            raise RuntimeError("the cluster was lost; run the same command again to resume") from error


@contextmanager
def runner(address: str | None) -> Iterator[LocalRunner]:
    if address is None:
        yield LocalRunner()
        return
    distributed = require("distributed", "--scheduler")
    with distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False) as client:
        yield Cluster(client)
