"""A sample of agents over time."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_MOST_PANELS, _PATHS, _DOTS = 6, 12, 300


def over_time(values: np.ndarray, name: str) -> Figure:
    """Draw each coordinate of `values` `[T, N, D]` against the step, and two coordinates also in their plane."""
    count = min(values.shape[-1], _MOST_PANELS)
    n_panels = count + (values.shape[-1] == 2)
    columns = min(n_panels, 3)
    rows, steps = math.ceil(n_panels / columns), np.arange(len(values))
    figure = Figure(figsize=(max(1 + 3.2 * columns, 5.4), 0.9 + 2.5 * rows), layout="constrained")
    for index in range(count):
        axes, own = figure.add_subplot(rows, columns, index + 1), values[..., index]
        low, middle, high = np.quantile(own, [0.05, 0.5, 0.95], axis=1)
        band = axes.fill_between(steps, low, high, alpha=0.25, linewidth=0 if len(steps) > 1 else 8)
        paths = axes.plot(steps, own[:, :_PATHS], color="grey", linewidth=0.5, marker="." * (len(steps) < 3))
        (median,) = axes.plot(steps, middle, color="C0", marker="o" * (len(steps) < 3))
        axes.set_xlabel("step")
        axes.set_ylabel(f"{name} {index}" if values.shape[-1] > 1 else name, parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if n_panels > count:
        axes, shown = figure.add_subplot(rows, columns, n_panels), values[:, :_DOTS]
        dots = axes.scatter(
            shown[..., 0].ravel(), shown[..., 1].ravel(), s=3, c=steps.repeat(shown.shape[1]), linewidths=0
        )
        axes.set_xlabel(f"{name} 0", parse_math=False)
        axes.set_ylabel(f"{name} 1", parse_math=False)
        figure.colorbar(dots, label="step", ticks=MaxNLocator(integer=True))
    figure.legend(
        [median, band, paths[0]], ["median", "90% of agents", "single agents"], loc="outside lower center", ncols=3
    )
    omitted = f": the first {count} of {values.shape[-1]} coordinates" * (count < values.shape[-1])
    figure.suptitle(f"The agents' {name}s{omitted}", parse_math=False)
    return figure
