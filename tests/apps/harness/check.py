"""The default mode: a short run of each app, judged on correctness alone."""

import time
from collections.abc import Sequence

from .apps import App
from .run import Failure, Run
from .stores import Store


async def check(apps: Sequence[App], store: Store) -> bool:
    failed = 0
    for app in apps:
        began = time.monotonic()
        try:
            async with Run() as run:
                await app.check(run, await store.start(run))
        except Failure as failure:
            failed += 1
            print(f"FAILED {app.name} on {store.name}: {failure}")
        else:
            print(f"ok     {app.name} on {store.name} ({time.monotonic() - began:.0f} s)")
    print(f"{len(apps) - failed} passed, {failed} failed")
    return failed == 0
