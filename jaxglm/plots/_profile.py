"""Draw a profile's curve, or the contours of a joint region."""

from typing import TYPE_CHECKING

import numpy as np

from jaxglm.errors import InputError
from jaxglm.inference.profile import JointProfile, Profile, cutoff
from jaxglm.plots import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STATISTICS = {
    "loglik": "2 × drop in log-likelihood",
    "eql": "2 × drop in EQL",
    "deviance": "Rise in scaled deviance",
}


def profile(
    profile: Profile | JointProfile, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """One parameter's statistic with its cut-off and interval, or the region of two parameters."""
    if isinstance(profile, Profile):
        return _curve(profile, level, ax)
    if not isinstance(profile, JointProfile):
        raise InputError("This plot draws what jaxglm.profile(fit, parameter) returns.")
    if len(profile.parameters) == 1:
        return _curve(profile[profile.parameters[0]], level, ax)
    return _contours(profile, level, ax)


def overview(joint: Profile | JointProfile, *, level: float = 0.95) -> "Figure":
    """The curve or the region; for more than two parameters, a panel with each one's curve."""
    several = isinstance(joint, JointProfile) and len(joint.parameters) > 2
    parts = (
        [joint[name] for name in joint.parameters]
        if isinstance(joint, JointProfile) and several
        else [joint]
    )
    figure, panels = _style.panels(len(parts))
    for part, ax in zip(parts, panels, strict=True):
        profile(part, level=level, ax=ax)
    return figure


def _curve(profile: Profile, level: float, ax: "Axes | None") -> "Axes":
    limit, curve, ends = cutoff(level, 1), profile.curve(), profile.conf_int(level)
    ax = _style.axes(ax)
    ax.plot(curve["value"], curve["statistic"].replace(np.inf, np.nan), color=_style.BLUE)
    ax.axhline(
        limit, color=_style.RED, linestyle="--", linewidth=1, label=f"{100 * level:g}% cut-off"
    )
    shown = np.clip(ends.to_numpy(), curve["value"].min(), curve["value"].max())
    label = f"{ends['lower']:.4g} to {ends['upper']:.4g}"
    ax.fill_between(shown, 0, limit, color=_style.BLUE, label=label, **_style.BAND)
    ax.plot(profile.estimate, 0, "o", color=_style.DARK, label=f"estimate {profile.estimate:.4g}")
    name = _style.text(profile.parameter)
    return _style.finish(ax, f"Profile of {name}", name, _STATISTICS[profile.criterion])


def _contours(joint: JointProfile, level: float, ax: "Axes | None") -> "Axes":
    limit, surface = cutoff(level, 2), joint.surface()
    ax = _style.axes(ax)
    # The root of the statistic is nearly linear along rays, so its contours interpolate well.
    grid = surface.index, surface.columns, np.sqrt(np.clip(surface.to_numpy().T, 0, 1e4))
    shares = {
        np.sqrt(cutoff(share, 2)): f"{share:.0%}" for share in (0.5, 0.8, 0.99) if share != level
    }
    ax.contourf(*grid, [0, np.sqrt(limit)], colors=[_style.BLUE], alpha=0.15)
    ax.clabel(
        ax.contour(*grid, list(shares), colors=[_style.GREY], linewidths=0.8),
        fmt=shares,
        fontsize="small",
    )
    ax.contour(*grid, [np.sqrt(limit)], colors=[_style.RED])
    ax.plot([], [], color=_style.RED, label=f"{100 * level:g}% region")
    ax.plot(*joint.estimate, "o", color=_style.DARK, label="estimate")
    first, second = map(_style.text, joint.parameters)
    return _style.finish(ax, f"Joint profile of {first} and {second}", first, second)
