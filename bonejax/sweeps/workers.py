"""Sharing a sweep's blocks among this machine's cores and devices, or an executor's workers."""

import concurrent.futures as futures
import contextlib
import functools
import itertools
import pickle
import queue
from collections.abc import Callable, Collection, Generator, Iterator
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import cloudpickle
import jax
import numpy as np

from bonejax import machine
from bonejax.errors import InputError
from bonejax.numerics.kernel import native
from bonejax.sweeps.batches import Batches
from bonejax.sweeps.design import Block, Design

Submit = Callable[[np.ndarray], futures.Future[list[np.ndarray]]]


class LostWorker(InputError, BrokenProcessPool):
    """A sweep whose workers ended before it did.

    It is not in `bonejax.errors` because its base would make every start import `multiprocessing`.
    """


class Workers:
    """Where blocks are computed. Nothing starts until `results` is read."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        if executor is None:
            # Each thread has its own block, so none ever waits for another's slowest lane.
            devices = jax.local_devices()
            threads = machine.cores() if devices[0].platform == "cpu" else 0
            self.devices = list(
                itertools.islice(itertools.cycle(devices), max(threads, len(devices)))
            )
            self.count = len(self.devices)
        else:
            _check(self.executor)
            self.count = _size(executor)

    def results(
        self, batches: Batches, design: Design, blocks: Iterator[Block]
    ) -> Generator[tuple[Block, list[np.ndarray]], None, None]:
        """Each block with its arrays, as it is finished. Only a few are in memory at once."""
        pending: dict[futures.Future[list[np.ndarray]], Block] = {}
        with self._submitter(batches) as submit:
            try:
                while True:
                    for block in itertools.islice(blocks, 2 * self.count - len(pending)):
                        pending[submit(design.rows(block))] = block
                    if not pending:
                        return
                    # A timeout, so that Ctrl-C is heard on every system.
                    for future in futures.wait(pending, 1, futures.FIRST_COMPLETED).done:
                        yield pending.pop(future), future.result()
            except KeyboardInterrupt:
                self._abandon(pending)
                raise
            except Exception as error:
                if not _is_lost_worker(error):
                    raise
                raise LostWorker(
                    f"The sweep lost its workers ({type(error).__name__}). Restart them and run it "
                    "again: a Zarr sweep resumes. A script that starts processes needs the guard "
                    "if __name__ == '__main__'."
                ) from error
            finally:
                for future in pending:
                    future.cancel()

    def _abandon(self, pending: Collection[futures.Future[Any]]) -> None:
        """End the blocks that this process is computing, or leaving would wait for them."""
        if self.executor is None or isinstance(self.executor, futures.ThreadPoolExecutor):
            running = [future for future in pending if not future.cancel()]
            # An interrupt reaches only a kernel that is running, and a block calls many in turn.
            while futures.wait(running, timeout=0.002).not_done:
                native.interrupt()

    @contextlib.contextmanager
    def _submitter(self, batches: Batches) -> Iterator[Submit]:
        if isinstance(self.executor, futures.ThreadPoolExecutor):
            yield lambda rows: self.executor.submit(batches, rows)
        elif self.executor is not None:
            yield functools.partial(self.executor.submit, _remote, _packed(batches))
        else:
            idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
            for device in self.devices:
                idle.put(device)

            def local(rows: np.ndarray) -> list[np.ndarray]:
                device = idle.get()
                try:
                    return batches(rows, device)
                finally:
                    idle.put(device)

            with futures.ThreadPoolExecutor(self.count) as pool:
                yield lambda rows: pool.submit(local, rows)


def _check(executor: Any) -> None:
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor takes a concurrent.futures executor or a Dask client, not {executor!r:.60}."
        )
    # The standard library has no public way to ask a pool how it starts its processes.
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "This pool forks its workers, and JAX hangs in a forked process. Create it with "
            "mp_context=multiprocessing.get_context('spawn')."
        )


def _size(executor: Any) -> int:
    """How many blocks an executor can work on at once. A wrong guess costs only speed."""
    if hasattr(executor, "nthreads"):  # a Dask client, whose workers may not all have come yet
        return max(sum(executor.nthreads().values()), 4)
    # The standard library has no public way to ask a pool for its size.
    return getattr(executor, "_max_workers", None) or 32


def _is_lost_worker(error: Exception) -> bool:
    lost = (futures.BrokenExecutor, futures.CancelledError)
    # Dask's errors are known by name, since it is optional.
    lost_in_dask = ("KilledWorker", "CommClosedError", "ClosedClientError")
    return isinstance(error, lost) or type(error).__name__ in lost_in_dask


def _packed(batches: Batches) -> bytes:
    try:
        return cloudpickle.dumps(batches.recipe)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The output cannot be sent to other processes: {error}. Let it refer only to "
            "functions and arrays."
        ) from error


@functools.lru_cache(maxsize=4)
def _unpacked(recipe: bytes) -> Batches:
    return Batches(*cloudpickle.loads(recipe))


def _remote(recipe: bytes, rows: np.ndarray) -> list[np.ndarray]:
    """A worker's task. The recipe is opened here, once float64 is on, or it would be rounded."""
    return _unpacked(recipe)(rows)
