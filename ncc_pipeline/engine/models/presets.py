"""The model of each preset."""

from ncc_pipeline.engine.models.highway.highway_model import HighwayModel
from ncc_pipeline.engine.models.image.image_model import ImageModel
from ncc_pipeline.engine.models.interface import Model
from ncc_pipeline.engine.models.plane.plane_model import PlaneModel
from ncc_pipeline.settings import Settings

_MODELS: dict[str, type[Model]] = {"highway": HighwayModel, "plane": PlaneModel, "pixels": ImageModel}


def model_of(settings: Settings) -> Model:
    return _MODELS[settings.preset](settings)
