"""A switch on a GPIO pin: pulses counted per step, as from a tipping bucket, or each edge with its time."""

import math
import time
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from nodeagent.sensors.base import Sensor, SensorSettings

_MAX_PIN = 53


@dataclass(frozen=True, kw_only=True)
class EdgeSettings(SensorSettings):
    module: ClassVar[str] = "gpiozero"
    package: ClassVar[str] = "gpiozero"

    pin: int
    """By BCM number."""
    pull: Literal["up", "down", "none"] = "up"
    edge: Literal["falling", "rising"] = "falling"
    debounce: float = 0.0
    """An edge counts only if the pin was still for so many seconds before it."""

    def __post_init__(self) -> None:
        if not 0 <= self.pin <= _MAX_PIN:
            raise ValueError(f"pin must be a BCM number from 0 to {_MAX_PIN}, not {self.pin}")
        if not self.debounce >= 0:
            raise ValueError(f"debounce must be at least 0, not {self.debounce}")
        if self.pull not in ("up", "down", "none") or self.edge not in ("falling", "rising"):
            raise ValueError("pull must be up, down or none, and edge falling or rising")

    def open(self) -> Sensor:
        return EdgeSensor(self)


@dataclass(frozen=True, kw_only=True)
class PulseSettings(EdgeSettings):
    scale: float = 1.0
    """What one pulse is worth, such as 0.2 mm."""

    def open(self) -> Sensor:
        return PulseSensor(self)


class EdgeSensor(Sensor):
    """A sample of 1.0 for each edge.

    It debounces by itself, because some pin libraries swallow any pulse shorter than their bounce time.
    """

    def __init__(self, settings: EdgeSettings) -> None:
        self._settings, self._changed_at = settings, -math.inf
        self.watching = False
        super().__init__()

    def _work(self) -> None:
        from gpiozero import InputDevice

        pull_up = {"up": True, "down": False, "none": None}[self._settings.pull]
        active = True if pull_up is None else None
        with InputDevice(self._settings.pin, pull_up=pull_up, active_state=active) as device:
            self._factory = device.pin_factory
            device.pin.bounce, device.pin.edges = None, "both"
            device.pin.when_changed = self._on_change
            self.trouble, self.watching = None, True
            self._closed.wait()

    def _on_change(self, ticks: Any, high: int) -> None:
        # The driver's own stamp is nearer to the edge, where it is on a clock that can be compared.
        delay = self._factory.ticks_diff(self._factory.ticks(), ticks)
        moment = time.monotonic() - (delay if 0 <= delay < 1 else 0)
        still, self._changed_at = max(0, moment - self._changed_at), moment
        if bool(high) == (self._settings.edge == "rising") and still >= self._settings.debounce:
            self._record(1.0, moment)


class PulseSensor(EdgeSensor):
    """One sample for each step that was watched throughout, zero included."""

    def __init__(self, settings: PulseSettings) -> None:
        self._scale, self._watched = settings.scale, False
        super().__init__(settings)

    def take(self, until: float, steps: int | None) -> tuple[list[tuple[float, float]], int]:
        edges, uncounted = super().take(until, steps)
        watched, self._watched = self._watched, self.watching
        if not (watched and steps):
            return [], 0
        return [(until, (len(edges) + uncounted) * self._scale / steps)], 0
