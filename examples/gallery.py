"""Run the code of the manual's gallery, and draw the mesh and the field of each cell."""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

import jaxbounds as jb

PAGE = Path(__file__).parents[1] / "docs/gallery.md"


def main(out):
    out.mkdir(parents=True, exist_ok=True)
    names = {}
    for section in PAGE.read_text("utf-8").split("\n## "):
        for code in re.findall(r"^```python\n(.*?)^```", section, re.M | re.S):
            exec(code, names)
        for picture in re.findall(r"\(pictures/(.*?)\)", section):
            cell, figure = names["cell"], plt.figure(figsize=(8, 3.4), layout="constrained")
            (left, right), method = figure.subplots(1, 2), jb.enclose(cell).method
            jb.plot.mesh(cell, method, left)
            jb.plot.field(cell, ax=right, method=method)
            figure.savefig(out / picture, dpi=85)
            plt.close(figure)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "out"))
