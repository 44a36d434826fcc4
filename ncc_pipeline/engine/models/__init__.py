"""One model for each preset. Importing a model's parameters must not import Numba, so models load on first use."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ncc_pipeline.engine.models.interface import Model
    from ncc_pipeline.settings import Settings


def model_of(settings: "Settings") -> "Model":
    from ncc_pipeline.settings import preset_of

    module, name = preset_of(settings).model.split(":")
    model: Model = getattr(import_module(f"{__name__}.{module}"), name)(settings)
    return model
