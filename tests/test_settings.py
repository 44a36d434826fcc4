import math
import tomllib
from datetime import datetime

import pytest

from ncc_pipeline import Database, NccError, Settings
from ncc_pipeline.settings import to_toml
from ncc_pipeline.times import epoch_seconds


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"max_gap": -1}, "max_gap: Input should be greater"),
        ({"max_gap": math.nan}, "finite"),
        ({"max_gaps": 1}, "max_gaps: no such setting"),
        ({"preset": "pixels", "units": "feet"}, "cannot use units of feet"),
    ],
)
def test_bad_settings_are_refused_by_name(values, message):
    with pytest.raises(NccError, match=message):
        Settings(**values)


def test_default_lengths_follow_the_units_and_given_ones_do_not():
    settings = Settings(units="meters", position_noise=0.5)
    assert (settings.units, settings.max_acceleration, settings.position_noise) == ("metres", 3.048, 0.5)
    assert Settings(**settings.model_dump()) == settings


@pytest.mark.parametrize(
    "instant", [3600, "3600.0", "1970-01-01T01:00", "1970-01-01 03:00+02:00", datetime(1970, 1, 1, 1)]
)
def test_times_are_utc_unless_they_have_a_zone(instant):
    assert epoch_seconds(instant, 0) == 3600


@pytest.mark.parametrize(("instant", "message"), [("noon", "not a time"), ("nan", "not a time"), (1.7e12, "millisec")])
def test_bad_times_are_refused(instant, message):
    with pytest.raises(NccError, match=message):
        epoch_seconds(instant, 0)


def test_a_url_is_shown_without_its_password():
    assert Database("postgresql+psycopg://me:s%40cret@/lab").url == "postgresql://me@/lab"
    assert "hush" not in Database("dbname=lab oauth_client_secret=hush sslpassword=hush").url


def test_every_preset_goes_round_through_toml_and_has_its_own_defaults():
    for settings in (
        Settings(preset="plane", units="feet", sensors=[{"name": 'a "b"', "x": 1}]),
        Settings(units="pixels"),
    ):
        assert Settings(**tomllib.loads(to_toml(settings))) == settings
    assert (Settings(preset="plane").units, Settings(preset="plane", units="feet").position_noise) == (
        "metres",
        0.984251969,
    )
