"""What a real crate would only log, or not notice at all. The virtual one raises."""

from dicke_lab.errors import DickeLabError


class VirtualFaultError(DickeLabError):
    """The events are not something that a crate, a bench or the ions would accept."""


class SequenceError(VirtualFaultError):
    """An event found no RTIO lane. A crate drops it."""


class CollisionError(VirtualFaultError):
    """Two events met on one channel, or an SPI word came while the bus was busy. A crate drops one."""
