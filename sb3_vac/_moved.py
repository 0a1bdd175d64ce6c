"""Keeps the import paths of earlier releases working, for programs and for saved files."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old module: new module, both below sb3_vac.
MOVED = {
    "base": "common.algorithm",
    "baselines.base": "common.algorithm",
    "collection": "common.collection",
    "exploration": "common.exploration",
    "checks": "inputs.checks",
    "spaces": "inputs.spaces",
    "npz": "inputs.npz",
    "configs": "zoo.configs",
    "defaults": "settings.defaults",
    "replay.logged": "offline.reading",
    "replay.logged_arrays": "offline.arrays",
    "replay.logged_order": "offline.order",
    "replay.logged_sources": "offline.sources",
    "kernels.finite": "finite.kernel",
    "kernels.paper_updates": "experiments.paper.update_kernels",
    "kernels.paper_walk": "experiments.paper.walk_kernels",
    "kernels.lookahead": "replay.lookahead",
    "kernels.networks": "updates.compiled",
    "kernels.gaussian": "updates.gaussian_kernel",
    "kernels.tables": "updates.table_kernel",
    "kernels.residuals": "updates.residual_kernel",
    "kernels.categorical": "updates.categorical_kernel",
    "experiments.benchmark": "cli.benchmark",
    "finite.command": "cli.solve",
    "experiments.paper.command": "cli.reproduce",
    "experiments.compare.assignments": "inputs.assignments",
    "experiments.compare.flags": "cli.compare",
    "experiments.compare.command": "cli.compare",
}


class _Redirect(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == "sb3_vac" and old in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"sb3_vac.{MOVED[module.__name__.partition('.')[2]]}")


sys.meta_path.append(_Redirect())
