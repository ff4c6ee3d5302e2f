"""An Urukul at the level of its SPI bits: the CPLD, the attenuators and four AD9910s."""

from typing import NamedTuple

CFR1, CFR2, CFR3, AUX_DAC, PROFILE_0 = 0x00, 0x01, 0x02, 0x03, 0x0E
_REGISTER_BITS = {0x08: 16} | dict.fromkeys((0x0B, 0x0C, *range(PROFILE_0, PROFILE_0 + 8)), 64)
_POWER_UP = tuple({CFR2: 0x0040_0820, CFR3: 0x1F3F_4000, AUX_DAC: 0x7F}.get(at, 0) for at in range(32))
_CONFIGURATION, _ATTENUATORS, _FIRST_DDS = 1, 2, 4


class Chip(NamedTuple):
    """An AD9910's registers. Immutable, so that the crate's whole state is cheap to save and compare."""

    buffered: tuple[int, ...] = _POWER_UP
    active: tuple[int, ...] = _POWER_UP
    bits: int = 0
    held: int = 0
    """The serial port keeps an unfinished word, through any pause, until IO_RESET."""
    locks: int = 0
    """How often the PLL has locked."""

    @property
    def clears_on_update(self) -> bool:
        return bool(self.active[CFR1] >> 13 & 1)

    def words(self, profile: int) -> tuple[int, int, int]:
        """FTW, POW and ASF. No output until the PLL locks, and no scaling unless CFR2 asks for it."""
        register = self.active[PROFILE_0 + profile]
        asf = register >> 48 & 0x3FFF if self.active[CFR2] >> 24 & 1 else 0x3FFF
        return register & 0xFFFF_FFFF, register >> 32 & 0xFFFF, asf if self.locks else 0

    def shifted(self, value: int, length: int) -> tuple["Chip", int]:
        """After `length` more bits, and the bits that came back."""
        bits, held = self.bits << length | value, self.held + length
        instruction = bits >> max(held - 8, 0)
        address = instruction & 0x1F
        missing = 8 + _REGISTER_BITS.get(address, 32) - held
        # Until CFR1 selects three wires, nothing comes back on SDO.
        reply = self.active[address] >> max(missing, 0) if instruction & 0x80 and self.active[CFR1] & 2 else 0
        buffered = self.buffered
        if missing <= 0 and not instruction & 0x80:
            word = bits >> -missing & (1 << _REGISTER_BITS.get(address, 32)) - 1
            buffered = (*buffered[:address], word, *buffered[address + 1 :])
        if missing <= 0:
            bits, held = bits & (1 << -missing) - 1, -missing
        return Chip(buffered, self.active, bits, held, self.locks), reply & (1 << length) - 1

    def updated(self) -> "Chip":
        if self.buffered == self.active:
            return self
        before, after = self.active[CFR3], self.buffered[CFR3]
        resets_pll = 0x400
        relocks = before & resets_pll and not after & resets_pll if after & 0x100 else after != before
        return self._replace(active=self.buffered, locks=self.locks + bool(relocks))


class Card(NamedTuple):
    revision: int
    chips: tuple[Chip, ...] = (Chip(),) * 4
    configuration: int = 0
    attenuators: int = 0
    attenuator_shift: int = 0
    selected: int = 0
    bits: int = 0
    held: int = 0

    def profile(self, channel: int) -> int:
        return self.configuration >> 8 + (3 * channel if self.revision >= 9 else 0) & 7

    def attenuation_db(self, channel: int) -> float:
        return (255 - (self.attenuators >> 8 * channel & 0xFF)) / 8

    def holds_open(self, channel: int) -> bool:
        return bool(self.configuration >> channel & 1)

    def transferred(self, select: int, value: int, length: int, ends: bool, ttls: int) -> tuple["Card", int]:
        """After one SPI word, and the bits that came back. `ttls` holds the switch TTLs' levels."""
        if select >= _FIRST_DDS:
            chips = list(self.chips)
            chips[select - _FIRST_DDS], reply = chips[select - _FIRST_DDS].shifted(value, length)
            return Card(self.revision, tuple(chips), *self[2:5]), reply
        bits, held = (self.bits, self.held) if select == self.selected else (0, 0)
        bits, held = bits << length | value, held + length
        card = (
            self._replace(selected=0, bits=0, held=0)
            if ends
            else self._replace(selected=select, bits=bits, held=held)
        )
        if select == _ATTENUATORS:
            shift = (self.attenuator_shift << length | value) & 0xFFFF_FFFF
            card = card._replace(attenuator_shift=shift)
            return card._latched() if ends else card, self.attenuator_shift >> 32 - length
        if select == _CONFIGURATION and ends:
            return card._configured(bits & (1 << (52 if self.revision >= 9 else 24)) - 1), self._status(ttls)
        return card, 0

    def _status(self, ttls: int) -> int:
        locked = sum(bool(chip.locks) << channel for channel, chip in enumerate(self.chips))
        return (self.configuration | ttls) & 0xF | locked << 8 | self.revision << 16

    def _configured(self, configuration: int) -> "Card":
        io_reset = configuration >> (43 if self.revision >= 9 else 20) & 1
        chips = tuple(chip._replace(bits=0, held=0) for chip in self.chips) if io_reset else self.chips
        return self._replace(configuration=configuration, chips=chips)

    def _latched(self) -> "Card":
        enabled = self.configuration >> 47 if self.revision >= 9 else 0xF
        mask = sum(0xFF << 8 * channel for channel in range(4) if enabled >> channel & 1)
        return self._replace(attenuators=self.attenuators & ~mask | self.attenuator_shift & mask)
