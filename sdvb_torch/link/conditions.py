"""When the settings of a scenario act.

All rules read a scenario's config. Those that refuse a value read a `Scenario` as well.
"""

from sdvb_torch.core.settings import Harmless, Idle, Use


class _Default(str):
    """A value that nobody chose."""


def has_paths(use: Use) -> bool:
    return use.scenario.channel_kind in ("sector", "rician")


def _is_placed_by_center(use: Use) -> bool:
    is_correlated = use.scenario.channel_kind == "correlated"
    return is_correlated or (has_paths(use) and use.scenario.user_centers_deg is None)


def finds_steering(use: Use) -> bool:
    """Whether no setting says where the users are, so that the channels must."""
    scenario = use.scenario
    covariance = getattr(scenario, "channel_cov_file" if hasattr(scenario, "channel_file") else "channel_cov")
    return scenario.channel_kind == "own" or scenario.user_centers_deg is not None or covariance is not None


def _is_aimed(use: Use) -> bool:
    """Whether the ADC's null is set by an angle."""
    return use.adc is not None and use.adc.is_aimed


def has_interferers(use: Use) -> bool:
    return use.scenario.interferer_db is not None


def has_direction(use: Use) -> bool:
    return has_paths(use) or _is_placed_by_center(use) or _is_aimed(use) or has_interferers(use)


def only_for(*kinds: str) -> Idle:
    reason = "it is for your own channels" if kinds == ("own",) else f"it is a setting of channel={kinds[0]}"
    return Idle(lambda use: use.scenario.channel_kind not in kinds, reason, "always")


NO_PATHS = Idle(lambda use: not has_paths(use), "only the sector and Rician channels have paths")
NO_DIRECTION = Idle(lambda use: not has_direction(use), Harmless("nothing has a direction"))
NO_SPACING = Idle(lambda use: not (has_direction(use) or use.scenario.coupling), NO_DIRECTION.reason)
NO_CENTER = Idle(
    lambda use: (
        not _is_placed_by_center(use)
        and not (_is_aimed(use) and use.adc.steering_deg is None and not finds_steering(use))
    ),
    Harmless("neither the channel nor the steering follows it"),
)
NO_OFDM = Idle(lambda use: use.scenario.subcarriers is None, "there is no scenario.subcarriers", "in Python")
NO_INTERFERER = Idle(lambda use: not has_interferers(use), "there is no scenario.interferer_db", "in Python")
NO_SQUINT = Idle(
    lambda use: use.scenario.subcarriers is not None and not has_paths(use),
    "it squints paths, which only channel=sector and rician have",
    "always",
)
OWN_DELAYS = Idle(
    lambda use: use.scenario.channel_kind == "own" and not use.estimates,
    "your channels have their own delays, and no pilots estimate them",
)
OWN_PATHS = Idle(
    lambda use: use.scenario.channel_kind == "own",
    "we do not know the paths of your own channels; carrier_offset and phase_noise_deg act on them",
    "always",
)
STILL = Idle(
    lambda use: not (use.scenario.doppler or use.scenario.carrier_offset or use.scenario.phase_noise_deg),
    Harmless("nothing moves"),
)
PILOTS_UNREAD = Idle(
    lambda use: not use.estimates and "throughput" not in use.metrics, "the detector is given the channel"
)


NO_DEFAULT_PILOTS = Idle(
    lambda use: use.scenario.pilot_file is not None or not use.estimates, "no estimator reads default pilots"
)


def estimates(use: Use) -> bool:
    return use.estimates


def is_set(name: str) -> Idle:
    """Another key of the scenario takes this one's place."""
    return Idle(lambda use: getattr(use.scenario, name) is not None, Harmless(f"scenario.{name} is set"))


def is_unset(name: str) -> Idle:
    return Idle(lambda use: getattr(use.scenario, name) is None, f"there is no scenario.{name}")
