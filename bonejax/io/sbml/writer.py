"""Formulas as text, with each shared part written once."""

import collections
from collections.abc import Sequence

from bonejax.io.sbml.formulas import Node


class Writer:
    """Writes nodes as text. A named node is written once, and by its name everywhere else."""

    def __init__(self, named: dict[str, Node], others: Sequence[Node]) -> None:
        self._names: dict[Node, str] = {}
        for name, node in named.items():
            if node.children:
                self._names.setdefault(node, name)
        uses: collections.Counter[Node] = collections.Counter()
        queue = [*named.values(), *others]
        for node in queue:
            uses[node] += 1
            if uses[node] == 1:
                queue += [
                    c
                    for i, c in enumerate(node.children)
                    for _ in range(node.template.count(f"{{{i}}}"))
                ]
        # A part that is used twice gets a name too, or formulas could double in size at each level.
        repeated = (
            n for n, count in uses.items() if count > 1 and not n.truth and n not in self._names
        )
        self.shared = {f"_term{i}": n for i, n in enumerate(n for n in repeated if n.children)}
        self._names.update({node: name for name, node in self.shared.items()})

    def text(self, node: Node, defining: str = "") -> str:
        """A node's formula, for the definition of a name or for any other use."""
        if self._names.get(node, defining) != defining:
            return self._names[node]
        return node.template.format(*map(self.text, node.children))
