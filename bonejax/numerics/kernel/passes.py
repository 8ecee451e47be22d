"""Analyses and optimisations of a finished graph, in the order that `codegen` uses them.

    live_nodes          dead code elimination: what the results depend on
    combine_operations  peephole optimisation: pairs of operations that are quicker as one
    varying_values      divergence analysis: what may differ between the lanes of a vector
    scheduled           instruction scheduling: an order that keeps the processor busy

A step of the solver is one long chain of dependent operations, and a processor looks only a few
dozen ahead. So its speed is set by the latency of that chain, and by how well other work is placed
in its gaps.
"""

import collections
import heapq
import itertools
from collections.abc import Iterable, Sequence
from typing import cast

from bonejax.numerics.kernel.graph import Buffer, Statement, Store, Value
from bonejax.numerics.kernel.translation import Kernel

Node = Statement | Buffer

# Roughly the cycles until an operation's result is ready, on processors since about 2015.
_LATENCIES = {"add": 3, "sub": 3, "mul": 3, "multiply_add": 4, "div": 13, "sqrt": 20, "load": 6}
_DEFAULT_LATENCY = 1
# The cycles to allow for starting each operation. A processor can start three in one, but a
# schedule that assumes so starts too much early, and runs out of registers.
_CYCLES_PER_ISSUE = 0.9


def live_nodes(kernel: Kernel) -> set[Node]:
    """The values, stores, loops and buffers that the results depend on. All else is dead code.

    A loop's variable is live only if something live reads it, so one that feeds nothing but its own
    update is dropped. A buffer that is read makes every store to it live.
    """
    live: set[Node] = set()
    worklist: list[Node | None] = [kernel.point_count, *kernel.results]
    while worklist:
        node = worklist.pop()
        if node is None or node in live:
            continue
        live.add(node)
        if isinstance(node, Value):
            worklist += node.operands
            if node.opcode == "load":
                worklist.append(node.detail.buffer)
            elif node.opcode == "phi":
                worklist += [node.block.loop, *_phi_sources(node)]
        elif isinstance(node, Buffer):
            worklist += [node.size, node.batch_index, *node.stores]
        elif isinstance(node, Store):
            worklist += [node.index, node.value, node.block.loop]
        else:  # a loop, which keeps the loop around it live
            assert node.block.parent is not None
            worklist += [node.condition, node.block.parent.loop]
    return live


def _phi_sources(phi: Value) -> tuple[Value, Value, Value]:
    """What decides a loop's variable: its first value, its update, and how long the loop runs."""
    loop = phi.block.loop
    assert loop is not None
    assert loop.condition is not None
    return loop.initial[phi.detail], loop.updates[phi.detail], loop.condition


def combine_operations(live: Iterable[Node]) -> None:
    """Rewrite two kinds of pair as one operation, in place. This changes only their rounding.

    `a * (1 / b)` becomes `a / b`, unless the reciprocal is shared or has been hoisted to an outer
    block. `a * b + constant` becomes a multiply-add, which LLVM would not make if the product had
    another use. Either may leave dead code behind.
    """
    values = [node for node in live if isinstance(node, Value)]
    values.sort(key=lambda value: value.serial)  # operands first, and the same in every process
    use_counts = collections.Counter(operand for value in values for operand in value.operands)
    for value in values:
        if value.opcode == "mul":
            for factor, other in (value.operands, value.operands[::-1]):
                is_reciprocal = factor.opcode == "div" and factor.detail == "reciprocal"
                if is_reciprocal and use_counts[factor] == 1 and factor.block is value.block:
                    value.opcode = "div"
                    value.operands = (other, factor.operands[1])
                    break
        elif value.opcode == "add" and value.dtype.kind == "f":
            product, addend = value.operands
            if product.opcode == "mul" and addend.is_constant:
                value.opcode = "multiply_add"
                value.operands = (*product.operands, addend)


def varying_values(kernel: Kernel, live: Iterable[Node]) -> set[Value]:
    """The values that may differ between lanes. The others are uniform, and can stay scalars.

    Variation starts at the point's position and at loads from a lane's own memory, and spreads to
    every user. It also spreads from a loop's condition to the loop's variables, because lanes that
    leave at different iterations keep different values.
    """
    users: dict[Value, list[Value]] = collections.defaultdict(list)
    worklist = [kernel.graph.point]
    for value in live:
        if not isinstance(value, Value):
            continue
        for source in _phi_sources(value) if value.opcode == "phi" else value.operands:
            users[source].append(value)
        if value.opcode == "load":
            buffer = value.detail.buffer
            if buffer.batch_index is None or buffer.owner is not None:  # scratch, or a result
                worklist.append(value)

    varying: set[Value] = set()
    while worklist:
        value = worklist.pop()
        if value not in varying:
            varying.add(value)
            worklist += users[value]
    return varying


def scheduled(statements: Sequence[Statement]) -> list[Statement]:
    """The statements in a quicker order.

    Only values move, and none passes a store or a loop. So each load still sees the same stores.
    """
    order: list[Statement] = []
    for are_values, group in itertools.groupby(statements, lambda each: isinstance(each, Value)):
        adjacent = list(group)
        order += _list_schedule(cast("list[Value]", adjacent)) if are_values else adjacent
    return order


def _list_schedule(values: list[Value]) -> list[Value]:
    """At each cycle, start the ready operation that has the longest chain still after it.

    This is list scheduling by the critical path (Gibbons and Muchnick, SIGPLAN 1986). It simulates
    a processor that starts one operation at a time. A value waits once all its operands have been
    started, and is ready once their latencies have passed.
    """
    users: dict[Value, list[Value]] = {value: [] for value in values}
    unstarted_operands = dict.fromkeys(values, 0)
    for value in values:
        for operand in value.operands:
            if operand in users:  # any other was computed before this group
                users[operand].append(value)
                unstarted_operands[value] += 1
    path_lengths = _critical_path_lengths(values, users)

    # Two heaps, of (cycle when ready, serial, value) and of (-path length, serial, value). They
    # hold plain tuples for speed. The serial breaks ties, so values are never compared.
    waiting = [(0.0, value.serial, value) for value in values if not unstarted_operands[value]]
    heapq.heapify(waiting)
    ready: list[tuple[int, int, Value]] = []
    ready_at = dict.fromkeys(values, 0.0)
    order = []
    cycle = 0.0
    while waiting or ready:
        if not ready:  # the processor stalls
            cycle = max(cycle, waiting[0][0])
        while waiting and waiting[0][0] <= cycle:
            _, serial, value = heapq.heappop(waiting)
            heapq.heappush(ready, (-path_lengths[value], serial, value))
        _, _, value = heapq.heappop(ready)
        order.append(value)
        done_at = cycle + _LATENCIES.get(value.opcode, _DEFAULT_LATENCY)
        for user in users[value]:
            ready_at[user] = max(ready_at[user], done_at)
            unstarted_operands[user] -= 1
            if not unstarted_operands[user]:
                heapq.heappush(waiting, (ready_at[user], user.serial, user))
        cycle += _CYCLES_PER_ISSUE
    return order


def _critical_path_lengths(
    values: list[Value], users: dict[Value, list[Value]]
) -> dict[Value, int]:
    """For each value, the cycles in the longest chain of operations that starts with it."""
    lengths: dict[Value, int] = {}
    for value in reversed(values):
        longest_after = max((lengths[user] for user in users[value]), default=0)
        lengths[value] = longest_after + _LATENCIES.get(value.opcode, _DEFAULT_LATENCY)
    return lengths
