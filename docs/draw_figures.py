"""Redraw the figures that the manual's examples save: python docs/draw_figures.py [PAGE ...]

An example that saves "name.png" is followed in its page by the image images/name.png. The examples
marked "needs real data" need the tutorial's data sets, and so do the figures of Iberia, which are
drawn with diagnostics.md.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import xextremes
from xextremes._grid.sphere import distance_km

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"(<!-- not run.*?-->\n)?^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
WIDTH = 1100  # pixels at most


def draw(page):
    text, names = page.read_text("utf-8"), {}
    shown = re.findall(r"\(images/([\w-]+\.png)\)", text)
    if not (saved := [name for name in shown if f'"{name}"' in text]):
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for not_run, code in EXAMPLE.findall(text):
            if not not_run:
                exec(code, names)
        for name in saved + (draw_iberia() if page.name == "diagnostics.md" else []):
            image = Image.open(name).convert("RGB")
            image.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
            image = image.quantize(256, Image.Quantize.MAXCOVERAGE, 3, dither=Image.Dither.NONE)
            image.save(DOCS / "images" / name, optimize=True)
    plt.close("all")


def smooth_noise(like, reach_km=400):
    """Return Gaussian noise whose correlation depends only on distance, with the mask of a grid."""
    lon, lat = np.reshape(np.meshgrid(like.lon, like.lat), (2, -1))
    root = np.linalg.cholesky(np.exp(-distance_km(lon[:, None], lat[:, None], lon, lat) / reach_km))
    values = np.random.default_rng(0).standard_normal((len(like), len(root))) @ root.T
    return like.copy(data=values.reshape(like.shape)).where(like.notnull().any("time"))


def draw_iberia():
    """Draw the README's figure, and real rain beside noise."""
    rain = xextremes.tutorial.open_dataset("iberia_observed").pr
    noise = smooth_noise(rain)
    fit = rain.extremes.patterns(4)
    fits = {"Rain": (rain, fit), "Noise": (noise, noise.extremes.patterns(4).extremes.match(fit))}
    found = {name: (one, data.extremes.geography(one)) for name, (data, one) in fits.items()}
    rows_of_maps({"": found["Rain"]}).savefig("iberia.png")
    rows_of_maps(found).savefig("rain-and-noise.png")
    return ["iberia.png", "rain-and-noise.png"]


def rows_of_maps(results):
    """Draw a row of prototypes for each data set, and then a row of excess maps for each."""
    count, projection = len(results), ccrs.LambertAzimuthalEqualArea(-2.5, 40)
    figure = plt.figure(figsize=(7.6, 0.35 + 2.7 * count), layout="compressed")
    axes = figure.subplots(2 * count, 4, subplot_kw={"projection": projection})
    for row, (name, (fit, geography)) in enumerate(results.items()):
        fit.extremes.plot.maps(ax=axes[row], vmin=0.1)
        excess = geography.pr_excess.assign_attrs(long_name="Excess over distance")
        excess.extremes.plot.maps(ax=axes[count + row], stipple=geography, vmax=0.2)
        for ax in (axes[row, 0], axes[count + row, 0]):
            ax.set_ylabel(name, fontsize=9)
    for (row, column), ax in np.ndenumerate(axes):
        ax.set_title(ax.get_title() * (row < count), fontsize=7)
        ax.tick_params(labelleft=column == 0, labelbottom=row == 2 * count - 1)
    note = "Dots: cells that are extreme with the cluster significantly more or less often than"
    figure.supxlabel(f"{note} their distance explains.", fontsize=7)
    return figure


if __name__ == "__main__":
    plt.rcParams["savefig.dpi"] = 160
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
        draw(page)
