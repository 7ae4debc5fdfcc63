"""An instrument that prints lines on a serial port, by itself or when asked."""

from dataclasses import dataclass
from typing import ClassVar

from nodeagent.sensors.base import LineSplitter, Sensor, TextSettings

_READ_SECONDS = 0.1


@dataclass(frozen=True, kw_only=True)
class SerialSettings(TextSettings):
    module: ClassVar[str] = "serial"
    package: ClassVar[str] = "pyserial"

    port: str
    baud: int = 9600
    request: str | None = None
    """Sent shortly before each step."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.baud <= 0:
            raise ValueError(f"baud must be above 0, not {self.baud}")

    def open(self) -> Sensor:
        return SerialSensor(self)


class SerialSensor(Sensor):
    def __init__(self, settings: SerialSettings) -> None:
        self._settings = settings
        super().__init__()

    def _work(self) -> None:
        import serial

        settings = self._settings
        with serial.serial_for_url(
            settings.port, settings.baud, timeout=_READ_SECONDS, write_timeout=1
        ) as port:
            self.trouble = None
            # If it is talking already, the port was probably opened in the middle of a line.
            data = port.read(1)
            lines = LineSplitter(mid_line=bool(data))
            while not self._closed.is_set():
                for line in lines.feed(data):
                    if (value := settings.parse(line)) is not None:
                        self._record(value)
                if settings.request and self._prompted.is_set():
                    self._prompted.clear()
                    port.write(settings.request.encode())
                data = port.read(port.in_waiting or 1)
