"""The command line, for a worker that is killed in the middle of its work if it finds an order to that effect.

An order is a file in the home, named for the work and for what is killed, as in `shard.process`.
"""

import os
import signal
from contextlib import suppress

from pipelines import cli
from rollrate.panel import schedule
from rollrate.steps import panel
from rollrate.storage.home import Home


def doom(module, name, work):
    function = getattr(module, name)

    def doomed(*arguments, **options):
        for order in Home.locate().path.glob(f"{work}.*"):
            with suppress(FileNotFoundError):
                order.unlink()
                if order.suffix == ".worker":
                    os.kill(os.getppid(), signal.SIGKILL)
                os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments, **options)

    setattr(module, name, doomed)


if __name__ == "__main__":
    doom(schedule, "split_principal", "shard")
    doom(panel, "label_rows", "labels")
    cli.main()
