"""What all pictures share."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def given_or_new(ax: Axes | None) -> Axes:
    """The axes to draw on."""
    return plt.subplots(layout="constrained")[1] if ax is None else ax
