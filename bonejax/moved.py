"""Where things have moved to, so that what users pickled with an earlier release still opens.

A pickle names each class and function by the module that defined it. When one that a public object
can hold moves, its old place is entered here. `tests/release/pickled_names.txt` lists them all.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module that is gone, and the one that holds its contents.
_MOVED_MODULES = {
    "analysis": "sweeps",
    "analysis.ranges": "ranges",
    "analysis.sweep": "sweeps.sweep",
    "core.declaration": "core.parameters",
    "core.intervention": "core.parts",
    "core.layout": "core.equations",
    "core.model": "core.parts",
    "core.part": "core.parts",
    "core.terms": "core.parts",
    "extras": "errors",
    "interventions.drug": "interventions.schedules",
    "models.settled": "models.building_blocks",
    "numerics.diffrax_solver": "numerics.integrator.diffrax_solver",
    "plot.course": "plot.trajectories",
    "plot.rest": "plot.steady_states",
    "sensitivity.bounds": "sensitivity.dgsm",
    "sensitivity.screening": "sensitivity.morris",
    "sensitivity.variance": "sensitivity.sobol",
    "solve.angle": "solve.steady",
}
# Each name in those that has changed too.
_RENAMED = {"SettledModel": "EarlierModel"}
_PREFIX = "bonejax."


class _MovedModules(MetaPathFinder, Loader):
    """Imports a module that is gone as an empty one, which looks each name up in its new place."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not fullname.startswith(_PREFIX) or fullname.removeprefix(_PREFIX) not in _MOVED_MODULES:
            return None
        return ModuleSpec(fullname, self, is_package=True)  # since some had modules inside

    def exec_module(self, module: ModuleType) -> None:
        new_name = _MOVED_MODULES[module.__name__.removeprefix(_PREFIX)]
        new_module = importlib.import_module(_PREFIX + new_name)

        def look_up(name: str) -> object:
            return getattr(new_module, _RENAMED.get(name, name))

        vars(module)["__getattr__"] = look_up


def forward_moved_modules() -> None:
    """Let the old names be imported. Python asks this finder last, so no other import is slowed."""
    sys.meta_path.append(_MovedModules())
