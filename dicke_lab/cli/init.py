"""dicke-lab init"""

from pathlib import Path
from typing import Annotated

import typer

from dicke_lab.cli.options import JsonOption
from dicke_lab.cli.output import print_json, say

_NEXT = """
Rehearse on the virtual core, from inside that folder:
  artiq_run repository/prepare_state.py 'target="dicke:7:2"' shots=1000
or with live plots, in two terminals:
  artiq_master
  artiq_dashboard --db-file dashboard.pyon
Then describe your trap in trap.toml, and point device_db.py at your crate."""
_NEXT_ON_OWN_DEVICES = """
device_db.py is yours, so the experiments here run on the core that it names. Describe your trap in
trap.toml and run `dicke-lab check` first. To rehearse on the virtual core, init an empty folder."""


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A new folder, or your lab's own.")],
    as_json: JsonOption = False,
) -> None:
    """Make a working ARTIQ lab folder. Files that exist are never replaced."""
    from dicke_lab.errors import DickeLabError, notice
    from dicke_lab.hardware.backend import require_artiq
    from dicke_lab.hardware.lab_folder import DASHBOARD_FILE, create_lab, template_folder

    files = create_lab(folder)
    if as_json:
        print_json({"folder": folder, **vars(files)})
    else:
        say(f"The lab folder is {folder}.")
        for outcome, names in vars(files).items():
            for name in names:
                say(f"  {outcome:<10}{name}")
        if set(files.kept) - {DASHBOARD_FILE}:
            say(f"Files that were kept are yours. Ours are in {template_folder()}, to compare.")
        say(_NEXT_ON_OWN_DEVICES if "device_db.py" in files.kept else _NEXT)
    try:
        require_artiq()
    except DickeLabError as missing:
        notice(f"The folder is ready, but cannot run yet. {missing}")
