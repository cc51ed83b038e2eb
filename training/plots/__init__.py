"""Pictures, drawn on plain figures so that no window or global state is involved."""

import io
import warnings
from collections.abc import Iterable
from typing import Any

import matplotlib
from matplotlib.colors import hsv_to_rgb, to_hex
from matplotlib.figure import Figure

from training.agents.algorithms import ALGORITHMS

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666", "#f0e442")
# Grey looks like a baseline and yellow fades on white, so darker colours take their place.
_ALGORITHM_COLOURS = (*COLOURS[:6], "#332288", "#882255", "#999933", "#8c510a")
_SCREEN_DPI = 110
# For the parts of an SVG that are bitmaps.
_PRINT_DPI = 300


def colour(index: int) -> str:
    """Return the colour of a numbered thing, such as a queue. The colours repeat after eight."""
    return COLOURS[index % len(COLOURS)]


def algorithm_colours(algos: Iterable[str]) -> dict[str, str]:
    """Return a different colour for each name.

    A built-in algorithm has the same colour in every report. The others take the next colours, in
    alphabetical order, so give all the names of a report at once.
    """
    names = [*ALGORITHMS, *sorted(set(algos) - set(ALGORITHMS))]
    lacking = max(0, len(names) - len(_ALGORITHM_COLOURS))
    # A large sweep gets further hues, evenly spaced round the colour wheel.
    further = [to_hex(tuple(hsv_to_rgb((index / lacking, 0.55, 0.75)))) for index in range(lacking)]
    return dict(zip(names, [*_ALGORITHM_COLOURS, *further], strict=False))


class _NotebookFigure(Figure):
    """Shows itself in a notebook, which a plain figure does only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches, which lays itself out."""
    return _NotebookFigure(figsize=(width, height), dpi=_SCREEN_DPI, layout="constrained")


def png(figure: Figure) -> bytes:
    """Return the figure as the content of a PNG file."""
    return _rendered(figure, format="png")


def svg(figure: Figure) -> bytes:
    """Return the figure as the content of an SVG file. The same figure gives the same bytes."""
    # Without a salt the ids inside the file are random.
    with matplotlib.rc_context({"svg.hashsalt": "twoq-env"}):
        return _rendered(figure, format="svg", dpi=_PRINT_DPI, metadata={"Date": None})


def _rendered(figure: Figure, **options: Any) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, which says as much.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(image, **options)
    return image.getvalue()
