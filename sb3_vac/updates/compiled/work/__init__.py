"""The arrays and plans of a compiled update, for each kind of action head."""

from collections.abc import Callable

from sb3_vac.policies.actions import CategoricalActions, GaussianActions
from sb3_vac.policies.composite import MixedActions
from sb3_vac.updates.compiled.work.base import Work
from sb3_vac.updates.compiled.work.categorical import CategoricalWork
from sb3_vac.updates.compiled.work.gaussian import GaussianWork
from sb3_vac.updates.compiled.work.mixed import MixedWork

WORK: dict[type, Callable[..., Work]] = {
    CategoricalActions: CategoricalWork,
    GaussianActions: GaussianWork,
    MixedActions: MixedWork,
}
