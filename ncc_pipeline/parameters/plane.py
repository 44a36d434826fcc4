"""What describes a junction or open ground."""

from pydantic import Field

from ncc_pipeline.parameters.common import Parameters, Preset


class Spread(Parameters):
    """How far a prediction errs after t seconds at a speed s, if the velocity changed by c meanwhile.

        spread² = ((at_rest + per_speed * s) * t ** power)² + (per_change * c * t)²

    It is the scale of a Student's t with `freedom` degrees of freedom, in metres whatever the stream's units.
    """

    at_rest: float = Field(gt=0)
    per_speed: float = Field(ge=0)
    power: float = Field(ge=0, le=4)
    per_change: float = Field(default=0.0, ge=0)
    freedom: float = Field(default=3.0, gt=0)


class Motion(Parameters):
    """How one class of object moves while it is hidden. One without a class stands for all others."""

    object_class: str | None = None
    share: float = Field(default=1.0, gt=0, le=1)  # of the fragments
    speed: Spread  # change of velocity along the heading
    turn: Spread  # and across it
    along: Spread  # miss in position along the heading
    across: Spread


class Gate(Parameters):
    """A place and velocity at which objects enter or leave."""

    x: float
    y: float
    vx: float
    vy: float
    along: float = Field(gt=0)  # its spread in the direction of the velocity
    across: float = Field(gt=0)
    speed_spread: float = Field(gt=0)
    weight: float = Field(ge=0)  # of an entry, objects a second; of an exit, the share of tracks there that leave


class Hideout(Parameters):
    """A hidden stretch in which objects wait. The weight of `into` is the share of the tracks there that do."""

    into: Gate
    out_of: Gate


class PlaneParameters(Parameters):
    class_confusion: float = Field(default=0.1, gt=0, lt=1, description="Share of fragments with a wrong class.")
    exit_share: float = Field(default=0.2, gt=0, lt=1, description="Share of tracks that leave, away from the exits.")
    overlap_share: float = Field(default=0.1, gt=0, lt=1, description="Share of links whose fragments overlap in time.")
    brief_cost: float = Field(default=0.0, ge=0, description="Added to a brief fragment's log-odds of being false.")
    gap_tail: float = Field(default=1.5, gt=0, description="The higher, the rarer are gaps far above the typical.")
    confinement: float = Field(
        default=2.0, ge=0, le=100, description="How narrowly traffic keeps to its ways, as a bonus for long links."
    )
    motions: tuple[Motion, ...] = Field(default=(), description="How each class moves while it is hidden.")
    entries: tuple[Gate, ...] = Field(default=(), description="Where objects enter.")
    exits: tuple[Gate, ...] = Field(default=(), description="Where they leave.")
    hideouts: tuple[Hideout, ...] = Field(default=(), description="Hidden stretches in which they wait.")
    border: tuple[tuple[float, float], ...] = Field(
        default=(), description="The corners of a convex area that holds all that is seen, anticlockwise."
    )
    border_birth_cost: float = Field(default=10.0, ge=-100, le=100, description="As `birth_cost`, at the border.")
    border_exit_share: float = Field(default=0.9, gt=0, lt=1, description="As `exit_share`, at the border.")
    paths: tuple[tuple[tuple[float, float], ...], ...] = Field(
        default=(), description="The ways that objects take, as points. Gaps are filled along them."
    )


PLANE = Preset(
    2,
    PlaneParameters,
    ("metres", "feet"),
    {
        "max_gap": 30.0,
        "max_gap_distance": 150.0,
        "max_fragment_duration": 300.0,
        "position_noise": 0.3,
        "acceleration_noise": 1.0,
        "birth_cost": 15.0,
    },
    plan_view=True,
    headings=True,
)
