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
    "replay.logged": "offline.io.reading",
    "replay.logged_arrays": "offline.data.arrays",
    "replay.logged_order": "offline.io.order",
    "replay.logged_sources": "offline.io.sources",
    "kernels.finite": "finite.kernel",
    "kernels.paper_updates": "experiments.paper.update_kernels",
    "kernels.paper_walk": "experiments.paper.walk_kernels",
    "kernels.lookahead": "replay.lookahead",
    "kernels.networks": "updates.compiled.networks",
    "kernels.gaussian": "updates.compiled.gaussian",
    "kernels.tables": "updates.compiled.tabular",
    "kernels.residuals": "updates.compiled.residuals",
    "kernels.categorical": "updates.compiled.categorical",
    "finite.command": "cli.solve",
    "experiments.paper.command": "cli.reproduce",
    "experiments.compare.assignments": "inputs.assignments",
    "experiments.compare.flags": "cli.compare",
    "experiments.compare.command": "cli.compare",
    "offline.log": "offline.data.log",
    "offline.schema": "offline.data.schema",
    "offline.fields": "offline.data.fields",
    "offline.arrays": "offline.data.arrays",
    "offline.inference": "offline.data.inference",
    "offline.masks": "offline.data.masks",
    "offline.summary": "offline.data.summary",
    "offline.recoding": "offline.data.recoding",
    "offline.reading": "offline.io.reading",
    "offline.sources": "offline.io.sources",
    "offline.tables": "offline.io.columns",
    "offline.checking": "offline.io.checking",
    "offline.episodes": "offline.io.episodes",
    "offline.order": "offline.io.order",
    "offline.frames": "offline.io.frames",
    "offline.cloning": "offline.models.behavior",
    "offline.counts": "offline.models.counts",
    "offline.inputs": "offline.models.inputs",
    "offline.defaults": "offline.learn.defaults",
    "offline.staying": "offline.learn.conservatism",
    "offline.training": "offline.learn.training",
    "offline.seen": "offline.data.provenance",
    "offline.estimation": "offline.ope.estimation",
    "offline.fitted_q": "offline.ope.fitted_q",
    "offline.horizon": "offline.ope.horizon",
    "offline.support": "offline.ope.support",
    "offline.charts": "offline.report.charts",
    "offline.departures": "offline.report.departures",
    "updates.stepping": "updates.autograd.stepping",
    "updates.tensors": "updates.autograd.minibatches",
    "updates.categorical_kernel": "updates.compiled.categorical",
    "updates.gaussian_kernel": "updates.compiled.gaussian",
    "updates.residual_kernel": "updates.compiled.residuals",
    "updates.table_kernel": "updates.compiled.tabular",
    "updates.flat": "updates.compiled.flat",
    "updates.coverage": "updates.compiled.eligibility",
    "inputs.atomic": "saving.atomic",
    "inputs.table.cells": "tables.cells",
    "inputs.table.columns": "tables.columns",
    "inputs.table.delimited": "tables.delimited",
    "inputs.table.header": "tables.header",
    "inputs.table.limits": "tables.limits",
    "inputs.table.typed": "tables.typed",
    "inputs.table.writing": "tables.writing",
    "inputs.table": "tables",
    "inputs.nested": "inputs.spaces.nested",
    "baselines.tables": "baselines.tabular_steps",
    "finite.tables": "finite.transition_table",
    "experiments.compare.tables": "experiments.compare.sheets",
    "policies.distributions": "policies.actions",
    "policies.tables": "policies.tabular",
}


class _Redirect(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == "sb3_vac" and old in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"sb3_vac.{MOVED[module.__name__.partition('.')[2]]}")


# First, or a moved package's modules would be found in its successor's folder and run a second time.
sys.meta_path.insert(0, _Redirect())
