"""The devices that dicke-lab's default wiring names. As shipped, they are all virtual."""

from pathlib import Path

# The address of your core device, such as "192.168.1.75". None rehearses on the virtual core.
# Before you set it, make the channel numbers below match your gateware, and run `dicke-lab check`.
CRATE = None

# Virtual core only: a trap file beside this one, or a preset, that holds the true ions and optics.
# None takes them from the trap file that each experiment is given.
BENCH = None

# One edge counter for each ion. Only those of the ions in use have to exist on a crate.
ION_COUNTERS = 300


def local(module: str, driver: str, **arguments: object) -> dict:
    return {"type": "local", "module": f"artiq.coredevice.{module}", "class": driver, "arguments": arguments}


if CRATE is None:
    core = {
        "type": "local",
        "module": "dicke_lab.hardware.virtual.core",
        "class": "VirtualCore",
        "arguments": {"ref_period": 1e-9, "bench": BENCH, "folder": str(Path(__file__).resolve().parent)},
    }
else:
    # The target is "rv32g" for Kasli 2, "rv32ima" for Kasli 1 and "cortexa9" for Kasli-SoC.
    core = local("core", "Core", host=CRATE, ref_period=1e-9, target="rv32g")

device_db = {
    "core": core,
    "core_dma": local("dma", "CoreDMA"),
    "pmt": local("ttl", "TTLInOut", channel=0),
    "pmt_counter": local("edge_counter", "EdgeCounter", channel=1),
    "line_trigger": local("ttl", "TTLInOut", channel=2),
    "ttl_doppler": local("ttl", "TTLOut", channel=4),
    "ttl_sideband": local("ttl", "TTLOut", channel=5),
    "ttl_pump": local("ttl", "TTLOut", channel=6),
    "ttl_detection": local("ttl", "TTLOut", channel=7),
    "spi_urukul0": local("spi2", "SPIMaster", channel=8),
    "ttl_urukul0_io_update": local("ttl", "TTLOut", channel=9),
    "urukul0_cpld": local(
        "urukul",
        "CPLD",
        spi_device="spi_urukul0",
        io_update_device="ttl_urukul0_io_update",
        refclk=125e6,
        clk_sel=2,
    ),
}

for number, tone in enumerate(("common", "carrier", "red", "blue")):
    device_db[f"ttl_urukul0_sw{number}"] = local("ttl", "TTLOut", channel=10 + number)
    device_db[f"urukul0_ch{number}"] = local(
        "ad9910",
        "AD9910",
        pll_n=32,
        chip_select=4 + number,
        cpld_device="urukul0_cpld",
        sw_device=f"ttl_urukul0_sw{number}",
    )
    device_db[f"dds_{tone}"] = f"urukul0_ch{number}"

for ion in range(ION_COUNTERS):
    device_db[f"pmt{ion}_counter"] = local("edge_counter", "EdgeCounter", channel=16 + ion)
