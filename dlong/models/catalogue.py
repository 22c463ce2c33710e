"""The estimators by name. A name and plain options are all that a worker needs to run one."""

from __future__ import annotations

from dlong.models.lmm.refits import LmmRefitter
from dlong.models.mels.refits import MelsRefitter
from dlong.models.refits import Refitter
from dlong.models.wiser.refits import WiserRefitter

MODELS: dict[str, type[Refitter]] = {"lmm": LmmRefitter, "wiser": WiserRefitter, "mels": MelsRefitter}
