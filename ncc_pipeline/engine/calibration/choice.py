"""Which preset, and which units, suit fragments that came without either."""

from collections.abc import Mapping
from typing import Any

from ncc_pipeline.engine.calibration import signs
from ncc_pipeline.engine.calibration.evidence import Finding, Findings
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.settings import Settings


def preset_and_units(fragments: Fragments, fixed: Mapping[str, Any]) -> Findings:
    settings, found = Settings(**fixed), {}
    if "preset" not in fixed:
        if settings.preset != "highway":
            found["preset"] = Finding(settings.preset, "by the units")
        elif doubt := signs.why_no_highway(fragments):
            found["preset"] = Finding("plane", doubt)
        else:
            found["preset"] = Finding("highway", f"{signs.share_along_x(fragments):.0%} of the motion is along x")
    if "units" not in fixed:
        chosen = Settings(**{**fixed, **{name: finding.value for name, finding in found.items()}})
        shown = None
        if chosen.units != "pixels" and not chosen.crs:
            shown = signs.units_by_sizes(fragments) or (
                signs.units_by_lanes(fragments) if chosen.preset == "highway" else None
            )
        basis = (
            "those of the map"
            if chosen.crs
            else "those of an image"
            if chosen.units == "pixels"
            else "the default; nothing in the data shows them"
        )
        found["units"] = shown or Finding(chosen.units, basis)
    return found
