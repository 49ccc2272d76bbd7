"""Faults for the workers of a local Dask cluster. They import this, so it stays light."""

import os
import signal
from pathlib import Path

from distributed import WorkerPlugin

from pansharp_lightning.rasters import writer


class Fatal(WorkerPlugin):
    """Kills a worker just before, or just after, it puts an output in place.

    That is once for each file `before-NAME` or `after-NAME` in `orders`, and each time for `always-NAME`.
    """

    name = "fatal"

    def __init__(self, orders):
        self.orders = Path(orders)

    def setup(self, worker):
        put_in_place = writer._put_in_place

        def obey(moment, path):
            if (order := self.orders / f"{moment}-{path.name}").exists():
                if moment != "always":
                    order.unlink()
                os.kill(os.getpid(), signal.SIGKILL)

        def fatally(partial, path, stem):
            obey("always", path)
            obey("before", path)
            put_in_place(partial, path, stem)
            obey("after", path)

        writer._put_in_place = fatally
