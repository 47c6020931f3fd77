"""The samples that the agents were given, as a CSV file that `koopmesh estimate` can replay."""

import math
from pathlib import Path

from ...protocol.cells import spreadsheet_text
from ...protocol.errors import InputError
from ...protocol.model.plant_model import PlantModel
from ...protocol.wire.messages import Offer
from ..recording.numbers import csv_line
from ..rows.merger import Row
from .threaded import ThreadedObserver


class ReadingsFile(ThreadedObserver):
    """It only ever appends, so an earlier recording is safe and a restarted coordinator goes on."""

    def __init__(self, model: PlantModel, path: Path) -> None:
        self._path, self._columns = path, model.spec.online
        self._clock = "time"
        while self._clock in self._columns:
            self._clock = f"_{self._clock}"
        try:
            with path.open("rb") as file:
                header = file.readline(2**24)
        except FileNotFoundError:
            header = b""
        except OSError as error:
            raise InputError(f"--record {path}: {error.strerror}. Give the path of a file.") from None
        if header and header.partition(b",")[2] != self._header().partition(b",")[2]:
            raise InputError(f"--record {path}: this file holds other columns. Choose a new one.")
        super().__init__(str(path))

    def begin(self, offer: Offer, rows: int) -> None:
        self._clock = self._clock if offer.timed else self._clock.replace("time", "sample")

    def deliver(self, row: Row) -> None:
        numbers = ("" if math.isnan(number) else repr(number) for number in row.tick.online.tolist())
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("ab") as file:
            file.write(
                (b"" if file.tell() else self._header()) + csv_line([row.tick.label, *numbers]).encode()
            )

    def _header(self) -> bytes:
        return csv_line(map(spreadsheet_text, [self._clock, *self._columns])).encode()
