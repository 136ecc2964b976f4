"""Pictures of the recent past: sawtooth ages above a strip of who was served."""

import copy
import sys
import warnings
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from aoi_env._util.arrays import Flags, Floats
from aoi_env._util.errors import unknown
from aoi_env._util.text import add_fallbacks, encodable, plot_label, printable
from aoi_env.engine.observation import read_hidden
from aoi_env.engine.paths import Paths
from aoi_env.envs.simulator import Simulator
from aoi_env.features import outage

RENDER_MODES: list[str] = ["rgb_array", "ansi", "human"]
RENDER_FPS = 10
_STEPS_SHOWN = 60
_SOURCES_SHOWN = 10
_FIGURE: dict[str, Any] = {"figsize": (8, 4.8), "dpi": 100}
_COLUMNS = 58
_BLOCKS = " ▁▂▃▄▅▆▇█"
_DOWN = "░"


class _Poll(NamedTuple):
    source: int  # N for a wait
    server: int
    start: float
    end: float
    delivered: bool


class _Step(NamedTuple):
    start: float
    duration: float
    ages_before: Floats
    down: Flags  # the links, in the middle of the step


class Renderer:
    """Remembers the last steps, for the sources of most weight. Loads matplotlib only to draw."""

    def __init__(self, simulator: Simulator, row: int, mode: str) -> None:
        if mode not in RENDER_MODES:
            raise unknown("render_mode", mode, RENDER_MODES)
        self.mode = mode
        self._simulator = simulator
        self._row = row
        self._steps: deque[_Step] = deque(maxlen=_STEPS_SHOWN)
        self._polls: deque[_Poll] = deque(maxlen=_STEPS_SHOWN)
        self._under_way: dict[int, _Poll] = {}
        self._now = 0.0
        self._window: int | None = None
        self._pick_sources()
        self._ages: Floats = np.zeros(len(self._shown))

    def restart(self) -> None:
        self._steps.clear()
        self._polls.clear()
        self._now = 0.0
        self._pick_sources()
        self._show()
        self._under_way = {}
        if self._system.servers > 1:
            serving = self._before.array("each server")["poll"]["source"][0].tolist()
            self._under_way = {k: _Poll(n, k, 0.0, 0.0, True) for k, n in enumerate(serving)}

    def record(self) -> None:
        """Remember the step that the path has just taken."""
        header = self._path.header[0]
        poll = header["poll"]
        duration = float(poll["duration"])
        down = read_hidden(self._before, "outage", outage.is_down, duration / 2) > 0
        self._steps.append(_Step(self._now, duration, self._ages, down[self._shown]))

        server = int(self._before.header["server"][0])
        started = poll
        if self._system.servers > 1:
            started = self._path.array("each server")["poll"][0, server]
        self._under_way[server] = _Poll(int(started["source"]), server, self._now, self._now, True)
        self._now += duration
        if ended := self._under_way.pop(int(header["server"]), None):
            self._polls.append(ended._replace(end=self._now, delivered=bool(poll["delivered"])))
        self._show()

    @property
    def _path(self) -> Paths:
        return self._simulator.paths.row(self._row)

    def _pick_sources(self) -> None:
        self._system = self._simulator.tasks[self._row].system
        heaviest = np.argsort(-self._system.weights, kind="stable")
        self._shown = np.sort(heaviest[:_SOURCES_SHOWN])

    def render(self) -> Any:
        if self.mode != "rgb_array":
            return self._text() if self.mode == "ansi" else None
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        canvas: Any = FigureCanvasAgg(Figure(**_FIGURE))
        self._draw(canvas.figure)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None

    def _show(self) -> None:
        # Its links are read in a copy, so that watching changes nothing.
        self._before = copy.deepcopy(self._path)
        self._ages = self._before.ages[0, self._shown]
        if self.mode != "human":
            return
        from matplotlib import pyplot

        size = _FIGURE if self._window is None else {}
        figure: Any = pyplot.figure(self._window, clear=True, **size)
        self._window = figure.number
        if figure.canvas.required_interactive_framework is None:  # there is no screen
            print(encodable(self._text(), getattr(sys.stdout, "encoding", None)))
        else:
            self._draw(figure)
            pyplot.pause(1 / RENDER_FPS)

    def _sawtooth(self) -> tuple[Floats, Floats]:
        """The corners of the curves: their times, and a column of ages per shown source."""
        times = []
        ages = []
        for step in self._steps:
            times += [step.start, step.start + step.duration]
            ages += [step.ages_before, step.ages_before + step.duration]
        return np.array([*times, self._now]), np.array([*ages, self._ages])

    def _served(self) -> list[_Poll]:
        """The polls in view, with those that are under way."""
        first = self._steps[0].start if self._steps else 0.0
        polls = [*self._polls, *(poll._replace(end=self._now) for poll in self._under_way.values())]
        return [p._replace(start=max(p.start, first)) for p in polls if p.end > first]

    def _title(self) -> str:
        hidden = len(self._system) > len(self._shown)
        part = f", the {len(self._shown)} heaviest of {len(self._system)} sources" if hidden else ""
        return f"{printable(self._system.name, 24)} at time {self._now:.5g}{part}"

    def _draw(self, figure: Any) -> None:
        servers = self._system.servers
        top, strip = figure.subplots(2, sharex=True, height_ratios=(8, min(servers, 4)))
        figure.subplots_adjust(left=0.1, right=0.8, top=0.92, hspace=0.06)
        colours = {n: f"C{place}" for place, n in enumerate(self._shown)}
        lines = top.plot(*self._sawtooth(), linewidth=1.3)
        labels = [plot_label(f"{n}: {self._system.names[n]}", 16) for n in self._shown]
        top.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        top.set(ylabel="age", ylim=(0, None), title=plot_label(self._title(), 100))
        for poll in (poll for poll in self._served() if poll.source < len(self._system)):
            strip.broken_barh(
                [(poll.start, poll.end - poll.start)],
                (poll.server, 1),
                facecolor=colours.get(poll.source, "0.85"),
                edgecolor="white",
                linewidth=0.4,
                hatch=None if poll.delivered else "xxx",
            )
        for step in self._steps:
            for column in np.flatnonzero(step.down):
                ages = step.ages_before[column] + np.array([0, step.duration])
                times = [step.start, step.start + step.duration]
                top.plot(times, ages, color=f"C{column}", lw=6, alpha=0.3, solid_capstyle="butt")
        keys = ["hatched: lost"]
        keys += ["blank: idle"] if self._simulator.layout.may_idle else []
        keys += ["shaded curve: link down"] if "outage" in self._system.features else []
        strip.set(xlabel=f"time ({'; '.join(keys)})", ylabel="served", yticks=[], ylim=(servers, 0))
        add_fallbacks(figure)

    def _text(self) -> str:
        times, ages = self._sawtooth()
        moments = np.linspace(times[0], times[-1], 2 * _COLUMNS + 1)[1::2]
        tallest = ages.max() or 1.0
        lines = [self._title()]
        places = np.searchsorted([step.start for step in self._steps], moments, side="right") - 1
        under_way = [self._steps[place] for place in places] if self._steps else []
        for column, n in enumerate(self._shown):
            heights = np.ceil(8 * np.interp(moments, times, ages[:, column]) / tallest)
            curve = [_BLOCKS[min(int(height), 8)] for height in heights]
            for place, step in enumerate(under_way):
                curve[place] = _DOWN if step.down[column] else curve[place]
            name = printable(self._system.names[n], 8)
            lines.append(f"{column} {name:8} {''.join(curve)} {self._ages[column]:.4g}")
        for server in range(min(self._system.servers, _SOURCES_SHOWN)):
            polls = [poll for poll in self._served() if poll.server == server]
            at = np.searchsorted([poll.start for poll in polls], moments, side="right") - 1
            strip = "".join(self._mark(polls[max(place, 0)]) for place in at) if polls else ""
            lines.append(f"{'served':10} {strip} x: lost" if server == 0 else f"{'':10} {strip}")
        keys = ["-: idle"] if self._simulator.layout.may_idle else []
        keys += [f"{_DOWN}: link down"] if "outage" in self._system.features else []
        return "\n".join([*lines, *([f"{'':10} {'  '.join(keys)}"] if keys else []), ""])

    def _mark(self, poll: _Poll) -> str:
        if poll.source == len(self._system):
            return "-"
        if not poll.delivered:
            return "x"
        shown = self._shown.tolist()
        return str(shown.index(poll.source)) if poll.source in shown else "·"
