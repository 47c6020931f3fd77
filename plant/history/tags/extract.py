"""Take the wanted tags out of a sheet, wide or long."""

from ....protocol.errors import DataError
from ..cells.names import locate
from ..cells.sheet import Sheet
from ..time.time_column import find_time_columns
from .long import long_columns, read_long
from .request import Extract, TagRequest
from .wide import every_column, read_wide


def extract(sheet: Sheet, request: TagRequest) -> Extract:
    found = locate(request.names or (), sheet.names, sheet.source)
    times = find_time_columns(sheet, set(found.values()), request.options)
    free = [i for i in range(len(sheet.names)) if not any(i in columns for columns in times)]
    long = long_columns(sheet, free, request, found) if times or request.options.tag else None
    if long is None:
        if request.names is None:
            found = every_column(sheet, free)
        return read_wide(sheet, found, free, times, request)
    if not times:
        raise DataError(f"{sheet.source}: a long table needs a time column. Name it as `time` under [data].")
    return read_long(sheet, *long, free, times[0], request)
