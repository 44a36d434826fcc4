"""Put fragments that came in degrees on a map."""

import numpy as np

from ncc_pipeline import maps
from ncc_pipeline.fragments import Fragments, X, Y, concatenated_ranges
from ncc_pipeline.settings import Settings, given


def projected(fragments: Fragments, settings: Settings) -> Fragments:
    if not (settings.crs and fragments.table["degrees"].any()):
        return fragments
    rows = concatenated_ranges(*fragments.spans[fragments.table["degrees"].to_numpy()].T)
    fragments.points[X : Y + 1, rows] = maps.from_degrees(settings.crs, *fragments.points[X : Y + 1, rows])
    return fragments.with_table(fragments.table.with_columns(degrees=False))


def map_for(fragments: Fragments) -> str | None:
    """The UTM zone of the first fragment, if it is in degrees."""
    for start, stop in fragments.with_table(fragments.in_order().table.filter("degrees")).spans:
        longitude, latitude = fragments.points[[X, Y], start:stop]
        for place in np.flatnonzero((np.abs(longitude) <= 360) & (np.abs(latitude) <= 90))[:1]:
            return f"EPSG:{(32601 if latitude[place] >= 0 else 32701) + int((longitude[place] + 180) % 360 // 6)}"
    return None


def on_the_map(settings: Settings, fragments: Fragments) -> Settings:
    """Fragments in degrees bring their own map, and with it the plane and metres."""
    crs = None if settings.crs else map_for(fragments)
    return Settings(**given(settings) | {"crs": crs}) if crs else settings
