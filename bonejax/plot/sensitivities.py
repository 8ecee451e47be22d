"""Plots of what `elasticities`, `sobol`, `morris` and `dgsm` return."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bonejax.errors import InputError, require_int
from bonejax.plot import style
from bonejax.plot.selection import only
from bonejax.sensitivity.results import MEASURES, importance


def sensitivity(
    result: xr.Dataset,
    /,
    ax: Axes | None = None,
    *,
    observe: str | None = None,
    top: int | None = None,
) -> Axes:
    """Draw the `top` parameters that matter most: by default 15 as bars, or 7 as lines.

    Elasticities give a tornado chart, and indices give bars with their intervals. For a time
    course, either is drawn over time. Of several outputs, it draws `observe`, or else the first.
    """
    names = [name for name in MEASURES if isinstance(result, xr.Dataset) and name in result]
    if not names:
        raise InputError(f"This plot takes the result of a sensitivity verb, not {result!r:.60}.")
    if "output" in result.coords:
        name = only(observe, np.ravel(result["output"]).tolist())
        result = result.sel(output=name) if "output" in result.dims else result
    result = result.squeeze([d for d, n in result.sizes.items() if n == 1 and d != "parameter"])
    others = [dim for dim in result[names[0]].dims if dim != "parameter"]
    if len(others) > 1:
        raise InputError(
            f"Choose one value of {others[0]!r} first, with result.sel({others[0]}=...)."
        )
    size, usual = importance(result).values, 7 if others else 15
    order = np.argsort(-size, kind="stable")[: usual if top is None else require_int("top", top, 1)]
    if size.max() < 0:
        raise InputError(
            "There is nothing to draw: the output is zero or constant. See its derivative."
        )
    chosen, ax = result.isel(parameter=order[size[order] >= 0]), style.axes(ax)
    if others:
        _over_time(ax, chosen.sortby(chosen[others[0]]), names[0], str(others[0]))
    else:
        _bars(ax, chosen, names)
    ax.set_title(str(result["output"].item()) if "output" in result.coords else "", **style.PLAIN)
    return ax


def _bars(ax: Axes, result: xr.Dataset, names: list[str]) -> None:
    places, height = np.arange(result.sizes["parameter"]), 0.8 / len(names)
    for k, name in enumerate(names):
        values, conf = result[name].values, result.get(f"{name}_conf")
        colour = (
            np.where(values < 0, style.RED, style.BLUE) if name == "elasticity" else style.colour(k)
        )
        offset = (k + 0.5) * height - 0.4
        bars = ax.barh(places + offset, values, height, color=colour)
        bars.set_label(MEASURES[name])
        if conf is not None:
            ax.errorbar(
                values, places + offset, xerr=conf.values, fmt="none", color="black", lw=0.8
            )
    ax.set_yticks(places, result["parameter"].values, **style.PLAIN)
    ax.set_ylim(len(places) - 0.4, -0.6)
    ax.axvline(0, color="black", lw=0.6)
    style.label_axes(ax, "share of the variance" if len(names) > 1 else MEASURES[names[0]])
    if len(names) > 1:
        ax.legend(frameon=False, loc="lower right")


def _over_time(ax: Axes, result: xr.Dataset, name: str, along: str) -> None:
    x = result[along]
    for k, parameter in enumerate(result["parameter"].values):
        one = result.isel(parameter=k)
        ax.plot(x, one[name], label=str(parameter), **style.line_style(k))
        if (conf := one.get(f"{name}_conf")) is not None:
            ax.fill_between(
                x, one[name] - conf, one[name] + conf, color=style.colour(k), alpha=0.2, lw=0
            )
    style.label_axes(ax, style.label(x), MEASURES[name])
    style.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
