"""The Dask cluster that `--scheduler` names."""

import contextlib
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A Dask client, if there is an address."""
    from bonejax.errors import InputError, Unreachable, require_extra
    from bonejax_cli.printing import say

    if address is None:
        yield None
        return
    distributed = require_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        kind = Unreachable if isinstance(error, OSError) else InputError
        raise kind(
            f"Cannot reach a Dask scheduler at {address} ({error}). Is it running?"
        ) from None
    with client:
        if not client.nthreads():
            say(f"Waiting for workers. Start one with: dask worker {address}")
        yield client
