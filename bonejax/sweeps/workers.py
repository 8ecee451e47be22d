"""Sharing a sweep's blocks among this machine's cores and devices, or an executor's workers.

Whatever does the work, a block is a future, and only the calling process writes its results. On
this machine the workers are threads: compiled code releases Python's global interpreter lock, and
threads share one compilation. Another process is sent the output's `Recipe`, and compiles its own.
"""

import concurrent.futures as futures
import contextlib
import functools
import itertools
import pickle
import queue
from collections.abc import Callable, Collection, Generator, Iterator
from concurrent.futures.process import BrokenProcessPool
from typing import Protocol

import cloudpickle
import jax
import numpy as np

from bonejax import machine
from bonejax.errors import InputError
from bonejax.numerics.kernel import native
from bonejax.sweeps.batches import BatchedOutput, Recipe, Results
from bonejax.sweeps.design import Block, Design

# One block to work on and one waiting, so that a worker is not idle while its results are written.
# More would only hold more in memory.
_PENDING_PER_WORKER = 2
# A wait with no timeout cannot be broken by Ctrl-C on every system.
_WAIT_SECONDS = 1
# After Ctrl-C, how often to interrupt the kernels again. It is short, as the user is waiting.
_INTERRUPT_SECONDS = 0.002
# The size that is assumed of a Dask cluster whose workers may not all have come yet, and of an
# executor that does not say. Too low a guess leaves workers idle, and too high a one makes blocks
# smaller than they need be.
_LEAST_DASK_WORKERS = 4
_GUESSED_WORKERS = 32


class Executor(Protocol):
    """As much of `concurrent.futures.Executor` as a sweep uses."""

    def submit(self, fn: Callable[..., Results], /, *args: object) -> futures.Future[Results]:
        """Have a worker call a function."""


class DaskClient(Protocol):
    """As much of `distributed.Client` as a sweep needs. Dask is optional, so it is not imported."""

    def get_executor(self) -> Executor:
        """The client, behind the standard library's interface."""


# Starts the work on a block's rows.
_Submit = Callable[[np.ndarray], futures.Future[Results]]


class LostWorker(InputError, BrokenProcessPool):
    """A sweep whose workers ended before it did.

    It is not in `bonejax.errors` because its base would make every start import `multiprocessing`.
    """


class Workers:
    """Where blocks are computed. Nothing starts until `compute` is called.

    Attributes:
        count: How many blocks can be worked on at once.
    """

    def __init__(self, executor: Executor | DaskClient | None) -> None:
        self._executor: Executor | None = None
        self._devices: list[jax.Device] = []
        if executor is None:
            self._devices = _device_of_each_thread()
            self.count = len(self._devices)
        else:
            self._executor = _as_executor(executor)
            self.count = _worker_count(executor)

    @contextlib.contextmanager
    def compute(
        self, output: BatchedOutput, design: Design, blocks: Iterator[Block]
    ) -> Iterator[Iterator[tuple[Block, Results]]]:
        """Gives each block with its results, in the order in which they finish.

        Only a few are in memory at once. Leaving the context cancels those that are still to come.
        """
        with contextlib.closing(self._as_completed(output, design, blocks)) as completed:
            yield completed

    def _as_completed(
        self, output: BatchedOutput, design: Design, blocks: Iterator[Block]
    ) -> Generator[tuple[Block, Results], None, None]:
        pending: dict[futures.Future[Results], Block] = {}
        with self._submitter(output) as submit:
            try:
                while True:
                    vacancies = _PENDING_PER_WORKER * self.count - len(pending)
                    for block in itertools.islice(blocks, vacancies):
                        pending[submit(design.rows(block))] = block
                    if not pending:
                        return
                    done, _ = futures.wait(pending, _WAIT_SECONDS, futures.FIRST_COMPLETED)
                    for future in done:
                        yield pending.pop(future), future.result()
            except KeyboardInterrupt:
                self._interrupt(pending)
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

    @contextlib.contextmanager
    def _submitter(self, output: BatchedOutput) -> Iterator[_Submit]:
        executor = self._executor
        if executor is None:
            task = _on_idle_device(output, self._devices)
            with futures.ThreadPoolExecutor(self.count) as pool:
                yield lambda rows: pool.submit(task, rows)
        elif isinstance(executor, futures.ThreadPoolExecutor):
            yield lambda rows: executor.submit(output, rows)
        else:
            recipe = _pickled(output.recipe)
            yield lambda rows: executor.submit(_compute_in_worker, recipe, rows)

    def _interrupt(self, pending: Collection[futures.Future[Results]]) -> None:
        """End the blocks that this process is computing, or leaving would wait for them."""
        if self._executor is None or isinstance(self._executor, futures.ThreadPoolExecutor):
            running = [future for future in pending if not future.cancel()]
            # An interrupt reaches only a kernel that is running, and a block calls many in turn.
            while futures.wait(running, timeout=_INTERRUPT_SECONDS).not_done:
                native.interrupt()


# Threads on this machine


def _device_of_each_thread() -> list[jax.Device]:
    """A thread for each device, and on a CPU at least one for each core, which then share devices.

    Each thread has a block of its own, so none ever waits for another's slowest point.
    """
    devices = jax.local_devices()
    thread_count = len(devices)
    if devices[0].platform == "cpu":
        thread_count = max(thread_count, machine.cores())
    return [devices[thread % len(devices)] for thread in range(thread_count)]


def _on_idle_device(
    output: BatchedOutput, devices: list[jax.Device]
) -> Callable[[np.ndarray], Results]:
    """A task for a pool of threads, which borrows one of the devices for each block."""
    idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for device in devices:
        idle.put(device)

    def task(rows: np.ndarray) -> Results:
        device = idle.get()
        try:
            return output(rows, device)
        finally:
            idle.put(device)

    return task


# The user's executor


def _as_executor(given: Executor | DaskClient) -> Executor:
    """The executor to submit to. What could not run a sweep is refused."""
    executor = given.get_executor() if hasattr(given, "get_executor") else given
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
    return executor


def _worker_count(executor: Executor | DaskClient) -> int:
    """How many blocks an executor can work on at once. A wrong guess costs only speed."""
    if hasattr(executor, "nthreads"):  # a Dask client
        return max(sum(executor.nthreads().values()), _LEAST_DASK_WORKERS)
    # The standard library has no public way to ask a pool for its size.
    return getattr(executor, "_max_workers", None) or _GUESSED_WORKERS


def _is_lost_worker(error: Exception) -> bool:
    if isinstance(error, futures.BrokenExecutor | futures.CancelledError):
        return True
    # Dask's errors are known by name, since it is optional.
    return type(error).__name__ in ("KilledWorker", "CommClosedError", "ClosedClientError")


def _pickled(recipe: Recipe) -> bytes:
    """The recipe for another process. Unlike pickle, cloudpickle can send a lambda or a closure."""
    try:
        return cloudpickle.dumps(recipe)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The output cannot be sent to other processes: {error}. Let it refer only to "
            "functions and arrays."
        ) from error


def _compute_in_worker(pickled_recipe: bytes, rows: np.ndarray) -> Results:
    """The task that another process runs.

    The recipe comes as bytes so that it is opened only here, once the import of bonejax has turned
    float64 on. If the executor opened it sooner, JAX would round its arrays to float32.
    """
    return _unpickled(pickled_recipe)(rows)


@functools.lru_cache(maxsize=4)
def _unpickled(pickled_recipe: bytes) -> BatchedOutput:
    """A worker traces the output for its first block, and keeps it for the others."""
    return BatchedOutput(cloudpickle.loads(pickled_recipe))
