"""How DDS channels and TTLs reach the ions."""

from dicke_lab.trap.section import Section


class Wiring(Section):
    pass
