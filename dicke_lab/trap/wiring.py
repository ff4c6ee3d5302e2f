"""How DDS channels and TTLs reach the ions."""

from itertools import combinations
from typing import Literal, Self

from pydantic import Field, model_validator

from dicke_lab.errors import suggest
from dicke_lab.trap.section import Section
from dicke_lab.trap.units import Hertz, Seconds
from dicke_lab.trap.wiring_parts import (
    Beam,
    BlueTone,
    CarrierTone,
    CommonTone,
    Detection,
    LineTrigger,
    LossCheck,
    Name,
    RedTone,
    Stage,
    Tone,
)

_BEAMS = tuple(Beam(name=name, switch=f"ttl_{name}") for name in ("doppler", "sideband", "pump", "detection"))
_STAGES = (
    Stage(name="doppler", duration_s=3e-3, beams=("doppler",)),
    Stage(name="sideband", duration_s=550e-6, beams=("sideband",)),
    Stage(name="pump", duration_s=50e-6, beams=("pump",)),
)


class Wiring(Section):
    """The defaults describe the device_db.py that `dicke-lab init` writes."""

    phase: Literal["clear", "sync"] = "clear"
    """Both restart the accumulators every shot. Only SYNC lets tones sit on different cards."""
    dds_clock_hz: Hertz = Field(default=1e9, ge=500e6, le=1e9)
    settle_s: Seconds = Field(default=96e-9, ge=64e-9, le=100e-6)
    """The dark time kept on either side of a change of words between two pulses."""
    common: CommonTone = Field(default_factory=CommonTone)
    carrier: CarrierTone = Field(default_factory=CarrierTone)
    red: RedTone = Field(default_factory=RedTone)
    blue: BlueTone = Field(default_factory=BlueTone)
    beams: tuple[Beam, ...] = Field(default=_BEAMS, max_length=32)
    stages: tuple[Stage, ...] = Field(default=_STAGES, min_length=1, max_length=200)
    """Cooling and pumping, in order. The first stage also fills all the time between shots."""
    idle: tuple[Name, ...] | None = Field(default=None, max_length=32)
    """The beams left on when no experiment runs. Left out, those of the first stage."""
    during_pulses: tuple[Name, ...] = Field(default=(), max_length=32)
    """What is on from just before the first pulse to the end of the last, such as a servo's hold."""
    detection: Detection = Field(default_factory=Detection)
    line_trigger: LineTrigger | None = None
    loss: LossCheck = Field(default_factory=LossCheck)
    underflow_retries: int = Field(default=3, ge=0, le=20)

    @property
    def tones(self) -> dict[str, Tone]:
        """The tones in use, by role."""
        common: dict[str, Tone] = {"common": self.common} if self.common.enabled else {}
        return {**common, "carrier": self.carrier, "red": self.red, "blue": self.blue}

    @property
    def idle_beams(self) -> tuple[str, ...]:
        return self.stages[0].beams if self.idle is None else self.idle

    @property
    def preparation_s(self) -> float:
        """Cooling and pumping in one shot."""
        return sum(stage.duration_s for stage in self.stages)

    @model_validator(mode="after")
    def _tones_agree(self) -> Self:
        if self.dds_clock_hz % 500e6:
            raise ValueError(
                f"dds_clock is {self.dds_clock_hz / 1e6:g} MHz, so IO_UPDATE would not meet the DDS's "
                "SYNC_CLK at the same point of every 8 ns. Clock the DDS at 1 GHz or 500 MHz"
            )
        frequencies_hz = {f"{role}.centre": tone.centre_hz for role, tone in self.tones.items()}
        frequencies_hz |= {f"the beam '{beam.name}'": beam.frequency_hz or 0 for beam in self.beams}
        for what, frequency_hz in frequencies_hz.items():
            if frequency_hz > 0.4 * self.dds_clock_hz:
                raise ValueError(
                    f"{what} is at {frequency_hz / 1e6:g} MHz, above 40 % of dds_clock. Lower it"
                )
        if any(getattr(self.red, key) != getattr(self.blue, key) for key in ("centre_hz", "order", "passes")):
            raise ValueError(
                "red and blue differ in centre, order or passes. Give both the same three values"
            )
        for (first, one), (second, other) in combinations(self.tones.items(), 2):
            if one.dds == other.dds and first != "carrier":
                raise ValueError(
                    f"{first} and {second} are both on '{one.dds}', but they play at the same time. "
                    "Give each its own DDS channel"
                )
            if first == "common" and one.switch and one.switch == other.switch:
                raise ValueError(
                    f"common and {second} are both switched by '{one.switch}'. Keep it on common"
                )
            shared = ("attenuation_db", "switch", "inverted", "latency_s", "centre_hz", "order", "passes")
            if one.dds == other.dds and any(getattr(one, key) != getattr(other, key) for key in shared):
                raise ValueError(
                    f"{first} and {second} share '{one.dds}'. Give both the same attenuation, switch, "
                    "inverted, latency, centre, order and passes"
                )
        return self

    @model_validator(mode="after")
    def _beams_agree(self) -> Self:
        beams = {beam.name: beam for beam in self.beams}
        if len(beams) < len(self.beams):
            raise ValueError("two beams have the same name. Rename one")
        tone_devices = {name for tone in self.tones.values() for name in (tone.dds, tone.switch) if name}
        for beam in self.beams:
            if taken := tone_devices & {beam.dds, beam.switch}:
                raise ValueError(f"the beam '{beam.name}' uses '{taken.pop()}', a tone's device. Move one")
        for one, other in combinations(self.beams, 2):
            if one.dds and one.dds == other.dds and one.attenuation_db != other.attenuation_db:
                raise ValueError(
                    f"the beams '{one.name}' and '{other.name}' share '{one.dds}'. Give both the same "
                    "attenuation, and set their powers with amplitude"
                )
        outputs = [output for output in (*self.tones.values(), *self.beams) if output.switch]
        for first, second in combinations(outputs, 2):
            same = (first.inverted, first.latency_s) == (second.inverted, second.latency_s)
            if first.switch == second.switch and not same:
                raise ValueError(f"'{first.switch}' is used twice. Give it the same inverted and latency")
        uses = {f"the stage '{stage.name}'": stage.beams for stage in self.stages}
        uses |= {"idle": self.idle_beams, "during_pulses": self.during_pulses}
        for user, names in (*uses.items(), ("detection", self.detection.beams)):
            for name in names:
                if name not in beams:
                    raise ValueError(f"{user} names '{name}', which is not a beam. {suggest(name, beams)}")
            channels = [beams[name].dds for name in set(names) if beams[name].dds]
            if len(set(channels)) < len(channels):
                raise ValueError(f"{user} turns on two beams of one DDS channel. Keep one")
        if not self.idle_beams:
            raise ValueError("no beam is on between experiments, so the ions would heat. Name one in idle")
        return self
