"""The window that every applet shares: a Matplotlib figure, redrawn when its datasets change."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from matplotlib.figure import Figure

Data = Mapping[str, Any]
Draw = Callable[[Figure, Data], None]


def redraw(figure: Figure, draw: Draw, datasets: Data, prefix: str) -> None:
    """`draw` gets the datasets under `prefix`, by the rest of their names."""
    figure.clear()
    try:
        draw(figure, {key.removeprefix(prefix): value for key, value in datasets.items()})
    except (KeyError, IndexError, ValueError):
        # Datasets arrive one by one, so as a run starts some are missing or still have the last run's shape.
        figure.clear()
        figure.text(0.5, 0.5, "Waiting for data", ha="center", va="center", color="grey")


def run_applet(draw: Draw, names: tuple[str, ...], prefix: str = "dicke.") -> None:
    """Follow the datasets `prefix + name` until the window closes."""
    # First, so that Matplotlib takes the Qt that ARTIQ has chosen.
    from artiq.applets.simple import SimpleApplet
    from matplotlib import rcParams
    from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg

    rcParams["font.size"] = 8.5
    # A window may be dragged to any size, and whatever an applet prints lands in the dashboard's log.
    warnings.filterwarnings("ignore", "constrained_layout not applied")

    class Canvas(FigureCanvasQTAgg):
        def __init__(self, *_: object) -> None:
            super().__init__(Figure(figsize=(4.6, 3.0), layout="constrained"))
            self.data_changed({})

        def data_changed(self, values: Data, *_: object) -> None:
            redraw(self.figure, draw, values, prefix)
            self.draw_idle()

    class Applet(SimpleApplet):
        def args_init(self) -> None:
            super().args_init()
            self.datasets = {prefix + name for name in names}

    Applet(Canvas, default_update_delay=0.3).run()
