"""Passes over a finished graph: what is needed, what varies between lanes, and in what order.

A step of the solver is one long chain of dependent operations, and a processor looks only a few
dozen ahead. So its speed is set by the latency of that chain, and by how well other work is placed
in its gaps.
"""

import collections
import heapq
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from bonejax.numerics.kernel.graph import Buffer, Loop, Store, Value
from bonejax.numerics.kernel.translation import Kernel

# Roughly the cycles until an operation's result is ready, on processors since about 2015.
_LATENCY = {"add": 3, "sub": 3, "mul": 3, "multiply_add": 4, "div": 13, "sqrt": 20, "load": 6}
# The cycles to allow for starting each operation. A processor can start three in one, but a
# schedule that assumes so starts too much early, and runs out of registers.
_ISSUE = 0.9


def needed(kernel: Kernel) -> set[object]:
    """The values, stores, loops and buffers that the results depend on."""
    found: set[object] = set()
    pending: list[object] = [kernel.points, *kernel.results]
    while pending:
        item = pending.pop()
        if item in found or item is None:
            continue
        found.add(item)
        if isinstance(item, Value):
            pending += item.operands
            if item.operation == "load":
                pending.append(item.detail.buffer)
            elif item.operation == "carry" and (loop := item.block.loop):
                pending += [loop, loop.initial[item.detail], loop.updates[item.detail]]
        elif isinstance(item, Buffer):
            pending += [item.size, item.item, *item.stores]
        elif isinstance(item, Store):
            pending += [item.index, item.value, item.block.loop]
        elif isinstance(item, Loop):
            pending += [item.condition, item.block.parent and item.block.parent.loop]
    return found


def varying(kernel: Kernel, items: Iterable[object]) -> set[Value]:
    """The values that may differ between lanes: all that the point or a lane's memory reaches."""
    users: dict[Value, list[Value]] = collections.defaultdict(list)
    pending = [kernel.graph.point]
    for value in (item for item in items if isinstance(item, Value)):
        sources = list(value.operands)
        if value.operation == "carry" and (loop := value.block.loop):
            assert loop.condition is not None
            sources += [loop.condition, loop.initial[value.detail], loop.updates[value.detail]]
        for source in sources:
            users[source].append(value)
        if value.operation == "load":
            buffer = value.detail.buffer
            if buffer.item is None or buffer.owner is not None:
                pending.append(value)
    found: set[Value] = set()
    while pending:
        value = pending.pop()
        if value not in found:
            found.add(value)
            pending += users[value]
    return found


def shorten_chains(items: Iterable[object]) -> None:
    """Rewrite two pairs of operations as one, which changes only their rounding.

    A product with a reciprocal that nothing else uses becomes a quotient. A product plus a constant
    becomes a multiply-add, which LLVM would not make if the product had another use.
    """
    values = sorted((x for x in items if isinstance(x, Value)), key=lambda value: value.number)
    uses = collections.Counter(operand for value in values for operand in value.operands)
    for value in values:
        if value.operation == "mul":
            for factor, other in (value.operands, value.operands[::-1]):
                is_lone = uses[factor] == 1 and factor.block is value.block
                if factor.operation == "div" and factor.detail == "reciprocal" and is_lone:
                    value.operation, value.operands = "div", (other, factor.operands[1])
                    break
        elif value.operation == "add" and value.dtype.kind == "f":
            product, constant = value.operands
            if product.operation == "mul" and constant.is_constant:
                value.operation, value.operands = "multiply_add", (*product.operands, constant)


def scheduled(statements: Sequence[Value | Store | Loop]) -> list[Value | Store | Loop]:
    """The statements in a quicker order. Only values move, and none passes a store or a loop."""
    result: list[Any] = []
    for are_values, run in itertools.groupby(statements, lambda each: isinstance(each, Value)):
        together: list[Any] = list(run)
        result += _list_schedule(together) if are_values else together
    return result


def _list_schedule(values: list[Value]) -> list[Value]:
    """At each cycle, start the ready operation that has the longest chain still after it.

    This is list scheduling by the critical path (Gibbons and Muchnick, SIGPLAN 1986).
    """
    users: dict[Value, list[Value]] = {value: [] for value in values}
    missing = dict.fromkeys(values, 0)
    for value in values:
        for operand in value.operands:
            if operand in users:
                users[operand].append(value)
                missing[value] += 1
    chain: dict[Value, int] = {}
    for value in reversed(values):
        after = max((chain[user] for user in users[value]), default=0)
        chain[value] = after + _LATENCY.get(value.operation, 1)

    ready_at = dict.fromkeys(values, 0.0)
    waiting = [(0.0, value.number, value) for value in values if not missing[value]]
    ready: list[tuple[int, int, Value]] = []
    order, now = [], 0.0
    heapq.heapify(waiting)
    while waiting or ready:
        if not ready:
            now = max(now, waiting[0][0])
        while waiting and waiting[0][0] <= now:
            _, number, value = heapq.heappop(waiting)
            heapq.heappush(ready, (-chain[value], number, value))
        value = heapq.heappop(ready)[-1]
        order.append(value)
        for user in users[value]:
            ready_at[user] = max(ready_at[user], now + _LATENCY.get(value.operation, 1))
            missing[user] -= 1
            if not missing[user]:
                heapq.heappush(waiting, (ready_at[user], user.number, user))
        now += _ISSUE
    return order
