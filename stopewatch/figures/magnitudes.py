"""A swarm's frequency-magnitude plot."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from stopewatch.swarms.magnitudes import FrequencyMagnitude


def plot_frequency_magnitude(sizes: FrequencyMagnitude, path: Path) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel="Magnitude", ylabel="Detections")
    if not sizes.counts:
        axes.set_title("No detection has a magnitude")
    else:
        axes.bar(sizes.magnitudes, sizes.counts, width=0.08, color="0.75", label="In the bin", log=True)
        axes.plot(sizes.magnitudes, sizes.at_least, "o", markersize=4, label="At or above it")
        if sizes.b is not None and sizes.completeness is not None:
            first = sizes.magnitudes.index(sizes.completeness)
            complete = np.array(sizes.magnitudes[first:])
            law = sizes.at_least[first] * 10 ** (-sizes.b * (complete - sizes.completeness))
            axes.plot(complete, law, color="black", label=f"b = {sizes.b:.2f} ± {sizes.b_error:.2f}")
            axes.axvline(sizes.completeness, color="black", linestyle=":", label="Complete from here")
        axes.set_ylim(bottom=0.7)
        axes.legend()
    figure.savefig(path, dpi=100)
