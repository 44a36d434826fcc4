"""What describes a video. Lengths are box heights, unless they are said to be pixels."""

from pydantic import Field

from ncc_pipeline.parameters.common import Parameters, Preset


class ImageParameters(Parameters):
    image_width: float | None = Field(default=None, gt=0, description="In pixels. Unset: the right edge is unknown.")
    image_height: float | None = Field(default=None, gt=0, description="In pixels. Unset: the lower edge is unknown.")
    box_height: float = Field(default=100.0, gt=0, description="In pixels, of objects that are given as points.")
    fill_above: float = Field(
        default=0.4, ge=0, le=1, description="A hole is filled if its boxes are more likely than this to be right."
    )


IMAGE = Preset(
    2,
    ImageParameters,
    ("pixels",),
    {
        "max_gap": 3.0,
        "max_gap_distance": 3.0,
        "position_noise": 0.04,
        "acceleration_noise": 0.15,
        "typical_gap": 0.7,
        "birth_cost": 0.0,
        "size_error": 0.1,
        "size_variety": 0.5,
    },
    boxes=True,
    plan_view=True,
)
