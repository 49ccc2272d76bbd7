"""Reading a raster over the network: timeouts, retries, and no signature in what GDAL says."""

import logging
import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar
from urllib.parse import quote

import rasterio
from rasterio._err import _ERROR_STACK, CPLE_BaseError, stack_errors
from rasterio.env import get_gdal_config
from rasterio.errors import RasterioError

from pansharp_lightning.errors import PansharpError, UserError
from pansharp_lightning.files import redacted
from pansharp_lightning.rasters.asset import Asset

T = TypeVar("T")

DEFAULTS = {
    "GDAL_HTTP_MAX_RETRY": "4",
    "GDAL_HTTP_RETRY_DELAY": "0.5",
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_LOW_SPEED_TIME": "20",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
}
"""For the settings that the user has not made. GDAL's own are to try once, and to wait for ever."""
PASSING = (408, 429, 500, 502, 503, 504)
"""The HTTP statuses after which another try may succeed."""

_STATUS = re.compile(r"(?:HTTP (?:response|error) code[^:]*: |response_code=)([45]\d\d)")
_CUT_SHORT = re.compile(
    r"IO error|cannot read|can not read|read error|failed to read|seek error", re.IGNORECASE
)
_LOGGERS = ("rasterio._env", "rasterio._err", "rasterio._base", "rasterio._io", "rasterio.env")
_reading = threading.local()


class NetworkError(PansharpError):
    """A server kept failing. The same command may succeed later."""


def setting(key: str) -> str:
    """As the user has it in the environment or in a `rasterio.Env`, else our default, else empty."""
    value = get_gdal_config(key, normalize=False)
    return DEFAULTS.get(key, "") if value is None else str(value)


def number(key: str) -> float:
    try:
        return max(0.0, float(setting(key) or 0))
    except ValueError:
        raise UserError(f"{key} is '{setting(key)}', but must be a number.") from None


def pauses() -> list[float]:
    """The seconds to wait before each try."""
    delay, retries = number("GDAL_HTTP_RETRY_DELAY"), int(min(number("GDAL_HTTP_MAX_RETRY"), 1000))
    return [0, *(min(delay * 2**retry, max(delay, 30)) for retry in range(retries))]


def escaped(url: str) -> str:
    """With blanks and letters beyond ASCII as a request must have them."""
    return quote(url, safe="%/:=&?~+!$,;'@()*[]#|")


def refusal(name: str, status: int) -> PansharpError:
    """What an HTTP status means to the user."""
    if status in PASSING:
        return NetworkError(
            f"{name} cannot be read: the server keeps answering HTTP {status}. Try again later."
        )
    advice = "Check the URL, and sign it if the server needs that"
    if status in (401, 403, 409):
        advice = "It needs a login or a signature, or its signature has expired: sign it again"
    return UserError(f"{name} cannot be read: the server answers HTTP {status}. {advice}.")


class Remote:
    """One file on a server."""

    def __init__(self, source: str) -> None:
        self._name = redacted(source[:])
        # Given a bare URL on AWS, rasterio would look for credentials that it does not need.
        self._path = f"/vsicurl/{escaped(source)}" if re.match("https?://", source, re.I) else source[:]
        query = self._path.partition("?")[2]
        # GDAL often names a file by what follows the last slash, which may lie within the signature.
        self._secrets = [part for part in (query, query.rpartition("/")[2]) if len(part) > 3]
        defaults = dict(DEFAULTS)
        if query or isinstance(source, Asset):  # there are no sidecars to look for
            defaults["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
        self._options = {key: value for key, value in defaults.items() if get_gdal_config(key) is None}
        if not self._name.lower().endswith((".tif", ".tiff")):
            self._options["GDAL_NUM_THREADS"] = "1"  # JPEG 2000's threads pass on a failed block as pixels
        self._pauses = pauses()
        for name in _LOGGERS:
            logging.getLogger(name).addFilter(_overhear)

    def open(self) -> rasterio.DatasetReader:
        """Not by `rasterio.open`, whose own `Env` would end the stacking of errors."""
        return rasterio.DatasetReader(self._path, sharing=False)

    def persist(self, attempt: Callable[[], T], close: Callable[[], None]) -> T:
        """The result of the first `attempt` in which nothing failed. `close` follows each of the others.

        GDAL itself repeats a request after a status such as 503, but not after a cut or stalled answer.
        """
        for pause in self._pauses:
            time.sleep(pause)
            with self._listening() as said:
                try:
                    result = attempt()
                    # GDAL goes on without a part of the header that did not arrive, such as the map.
                    said += (self.scrubbed(str(error)) for error in _ERROR_STACK.get() or ())
                    if not (fault := next(filter(_CUT_SHORT.search, said), "")):
                        return result
                except (RasterioError, CPLE_BaseError) as error:
                    fault = self.scrubbed(str(_first_cause(error)))
                close()
                self._forget()
            if status := _STATUS.search(fault):
                raise refusal(self._name, int(status[1]))
        raise NetworkError(
            f"{self._name} cannot be read after {len(self._pauses)} tries ({fault.strip().rstrip('.')}). "
            "The connection may be failing, or it may not be a whole raster: a login page, say."
        )

    def scrubbed(self, text: str) -> str:
        text = redacted(text)
        for secret in self._secrets:
            text = text.replace(f"?{secret}", "").replace(secret, "")
        return text

    @contextmanager
    def _listening(self) -> Iterator[list[str]]:
        """With our settings, and a list of the warnings that GDAL gives in this thread."""
        _reading.remote, _reading.said = self, []
        try:
            with rasterio.Env(**self._options), stack_errors():
                yield _reading.said
        finally:
            _reading.remote = None

    def _forget(self) -> None:
        """GDAL caches failures and cut answers too. It drops them as it closes a non-cached file."""
        options = {"CPL_VSIL_CURL_NON_CACHED": "/vsi", "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
        with (
            rasterio.Env(**options, GDAL_HTTP_MAX_RETRY="0"),
            warnings.catch_warnings(action="ignore"),
            suppress(RasterioError, CPLE_BaseError),
        ):
            self.open().close()


def _first_cause(error: BaseException) -> BaseException:
    return error if error.__cause__ is None else _first_cause(error.__cause__)


def _overhear(record: logging.LogRecord) -> bool:
    """Scrub what rasterio logs while this thread reads a remote file."""
    if (remote := getattr(_reading, "remote", None)) is not None:
        record.msg, record.args = remote.scrubbed(record.getMessage()), ()
        if record.levelno >= logging.INFO:
            _reading.said.append(record.msg)
    return True
