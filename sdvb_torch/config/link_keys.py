"""The keys of a config's `scenario`: the settings of a `Scenario`, and those that only a config needs."""

from dataclasses import dataclass, replace
from typing import Any

from sdvb_torch.core.checks import MAX_ITERATIONS
from sdvb_torch.core.limits import Choice, Count, Number
from sdvb_torch.core.settings import Idle, Use, config_of, declared, setting
from sdvb_torch.link import conditions as when
from sdvb_torch.link.coupling import Coupling
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.code import RULES, SCHEDULES, LDPCCode, information_bits

CircuitConfig, _ScenarioKeys = config_of(Coupling), config_of(Scenario)

_NO_FILE, _NO_CODE = when.is_unset("channel_file"), when.is_unset("code_rate")
_NOTHING_READ = Idle(
    lambda use: not (use.scenario.channel_file or use.scenario.pilot_file), "no file is read"
)


def _is_untold(use: Use) -> bool:
    return use.scenario.channel_kind == "own" and not (
        use.estimates and use.receiver.options["knows_covariance"]
    )


def _decoder(name: str, limits: Any) -> Any:
    """The key for that field of `LDPCCode`."""
    is_own = Idle(lambda use: name in use.receiver.decoder, f"the receivers' decoders have their own {name}")
    return setting(getattr(LDPCCode, name), limits, _NO_CODE, is_own, trained=False, part="code")


@dataclass
class ScenarioConfig(_ScenarioKeys):  # type: ignore[misc, valid-type]
    points: list[str] | None = setting(None, trained=False)
    """Your own constellation, such as `[1, -1, 2j]`."""
    priors: list[float] | None = setting(None, trained=False)
    """The probability of each point; by default they are alike."""
    ebn0_db: float | None = setting(None, Number(), label="$E_b/N_0$ (dB)", trained=False)
    """The energy of an information bit over the noise density. It replaces the SNR if it is set or swept."""
    circuit: CircuitConfig = setting(  # type: ignore[valid-type]
        CircuitConfig, None, Idle(lambda use: not use.scenario.coupling, "scenario.coupling is false")
    )
    channel_file: str | None = setting(None)
    """A file of your own channels. It needs `normalization`, since its path loss may be meant or not."""
    channel_variable: str | None = setting(None, None, _NO_FILE)
    """The array to read, if the file holds several."""
    channel_axes: str | None = setting(None, None, _NO_FILE)
    """A letter for each of its axes, such as `BNK`. It is needed unless the sizes allow one order only."""
    subcarrier_order: str | None = setting(
        None, None, when.is_unset("subcarriers"), _NOTHING_READ, trained=False
    )
    """That of a file: `centred` for rising frequencies, as in Sionna and QuaDRiGa, or `fft`."""
    channel_cov_file: str | None = setting(None, None, Idle(_is_untold, "no receiver is told the covariance"))
    """A file with the channels' covariance, as `Scenario` takes it for `channel_cov`."""
    pilot_file: str | None = setting(None, None, when.PILOTS_UNREAD, trained=when.estimates)
    """A file with your own pilots."""
    code_rate: float | None = setting(None, Number(0, 1, positive=True), trained=False, part="code")
    """Turns the 5G LDPC code on. The codewords that a user sends over a channel then set T."""
    code_length: int = setting(480, Count(), _NO_CODE, trained=False, part="code")
    """The bits of a codeword."""
    codewords: int = setting(1, declared(LDPCCode)["codewords"].limits, _NO_CODE, trained=False, part="code")
    """How many codewords each user sends over one channel. Random symbols fill up the last OFDM symbol."""
    decoder_iterations: int = _decoder("iterations", Count(1, MAX_ITERATIONS))
    """The iterations of belief propagation, in each round."""
    decoder_schedule: str = _decoder("schedule", Choice(SCHEDULES))
    """`layered` converges about twice as fast as `flooding`, which agrees with Sionna's decoder."""
    decoder_rule: str = _decoder("rule", Choice(RULES))
    """How a parity check combines its messages."""

    def changed(self, **changes: Any) -> "ScenarioConfig":
        return replace(self, **changes)

    @property
    def information_bits(self) -> int:
        """Those of one codeword."""
        return information_bits(self.code_rate or 0, self.code_length)

    @property
    def channel_kind(self) -> str:
        is_named = self.channel_file is None and not isinstance(self.channel, dict)
        return str(self.channel).lower() if is_named else "own"
