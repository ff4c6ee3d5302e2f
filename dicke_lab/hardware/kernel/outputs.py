"""The Urukuls and switches: bringing them up without disturbing other users, and playing ops on them."""

from typing import Any

from artiq.coredevice.ttl import TTLInOut
from artiq.coredevice.urukul import CFG_PROFILE, urukul_sta_pll_lock, urukul_sta_rf_sw
from artiq.language.core import at_mu, delay_mu, kernel, now_mu
from artiq.language.types import TInt32, TList, TNone

from dicke_lab.pulses.program_ops import AUTOCLEAR, SWITCH, UPDATE, UPDATE_TONES, WRITE, Devices

Words: Any = TList(TInt32)

_AUX_DAC, _PROFILE_0 = 0x03, 0x0E
_ATTENUATOR_ENABLE = 47
_READ_SLACK_MU = 50_000


def _signed(word: int) -> int:
    return (word + 2**31) % 2**32 - 2**31


class Card:
    """One Urukul, of which only some channels are ours."""

    def __init__(self, core: Any, attenuations_db: dict[Any, float]) -> None:
        self.core = core
        self.channels = list(attenuations_db)
        self.cpld = self.channels[0].cpld
        codes = {dds.chip_select - 4: int(self.cpld.att_to_mu(db)) for dds, db in attenuations_db.items()}
        self.ours = sum(1 << channel for channel in codes)
        self.others_att = _signed(~sum(0xFF << 8 * channel for channel in codes))
        self.our_att = _signed(sum(code << 8 * channel for channel, code in codes.items()))
        # The CPLD can hold a switch open whatever its TTL says, and revision 9 can ignore attenuator writes.
        self.cpld.cfg_reg &= ~self.ours
        if self.has_own_profiles:
            self.cpld.cfg_reg |= self.ours << _ATTENUATOR_ENABLE
        self.kernel_invariants = set(vars(self))

    @property
    def has_own_profiles(self) -> bool:
        return getattr(self.cpld, "proto_rev", 8) >= 9

    def profile_of(self, dds: Any) -> int:
        """The profile that is selected already. Selecting another could move the card's other channels."""
        shift = CFG_PROFILE + (3 * (dds.chip_select - 4) if self.has_own_profiles else 0)
        return int(self.cpld.cfg_reg) >> shift & 7

    @kernel
    def prepare(self) -> TNone:
        self.core.break_realtime()
        # Reading the status also writes the driver's idea of the configuration, which opens no switch.
        # A switch that this shuts was held by the CPLD for another user, so it is put back.
        before = self.cpld.sta_read()
        delay_mu(_READ_SLACK_MU)
        status = self.cpld.sta_read()
        delay_mu(_READ_SLACK_MU)
        self.cpld.cfg_write(self.cpld.cfg_reg | (urukul_sta_rf_sw(before & ~status) & ~self.ours))
        self.cpld.io_rst()
        fresh = True
        for dds in self.channels:
            self.core.break_realtime()
            answers = dds.read32(_AUX_DAC) & 0xFF == 0x7F
            locked = dds.pll_en == 0 or urukul_sta_pll_lock(status) >> (dds.chip_select - 4) & 1 == 1
            # init() relocks the PLL, and without SYNC that moves this channel's phase against the others.
            if answers and locked:
                dds.sync_data.init()
            else:
                self.core.break_realtime()
                if fresh:
                    self.cpld.init()
                    fresh = False
                dds.init()
            self.core.break_realtime()
            dds.set_cfr1()
            dds.set_cfr2(matched_latency_enable=1)
        self.core.break_realtime()
        attenuators = self.cpld.get_att_mu()
        self.core.break_realtime()
        self.cpld.set_all_att_mu(attenuators & self.others_att | self.our_att)


class Outputs:
    def __init__(self, core: Any, devices: Devices) -> None:
        self.core = core
        self.channels = [core.dmgr.get(name) for name in devices.channels]
        attenuations_db = dict(zip(self.channels, devices.attenuations_db.values(), strict=True))
        cards = {
            cpld: Card(core, {dds: db for dds, db in attenuations_db.items() if dds.cpld is cpld})
            for cpld in dict.fromkeys(dds.cpld for dds in self.channels)
        }
        self.cards = list(cards.values())
        self.registers = [_PROFILE_0 + cards[dds.cpld].profile_of(dds) for dds in self.channels]
        self.tone_leads = list(
            {dds.cpld: dds for dds in self.channels[: len(devices.tone_channels)]}.values()
        )
        ttls = [
            core.dmgr.get(switch.device).sw if switch.own else core.dmgr.get(switch.device)
            for switch in devices.switches
        ]
        self.bidirectional = [isinstance(ttl, TTLInOut) for ttl in ttls]
        # A kernel's list holds one type, and TTLInOut drives an output exactly as TTLOut does.
        self.switches = [TTLInOut(core.dmgr, ttl.channel) for ttl in ttls]
        self.kernel_invariants = set(vars(self))

    @kernel
    def prepare(self) -> TNone:
        """Call with the switches shut."""
        for number in range(len(self.switches)):
            if self.bidirectional[number]:
                self.core.break_realtime()
                self.switches[number].output()
                delay_mu(8)
        for card in self.cards:
            card.prepare()
        self.core.wait_until_mu(now_mu())

    @kernel
    def abandon_writes(self) -> TNone:
        """After a cut write, a DDS would take the next one for its missing bytes."""
        for card in self.cards:
            self.core.break_realtime()
            card.cpld.io_rst()

    @kernel
    def apply(self, code: TInt32, device: TInt32, first: TInt32, second: TInt32) -> TNone:
        """One op, at the cursor."""
        if code == SWITCH:
            self.switches[device].set_o(first != 0)
        elif code == WRITE:
            self.channels[device].write64(self.registers[device], first, second)
        elif code == AUTOCLEAR:
            self.channels[device].set_cfr1(phase_autoclear=first)
        elif code == UPDATE:
            self.channels[device].cpld.io_update.pulse_mu(8)
        elif code == UPDATE_TONES:
            start_mu = now_mu()
            for dds in self.tone_leads:
                at_mu(start_mu + dds.sync_data.io_update_delay)
                dds.cpld.io_update.pulse_mu(8)
