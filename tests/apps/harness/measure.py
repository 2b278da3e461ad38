"""The --measure mode: a Markdown table of each app's pace with one worker and with eight."""

import asyncio
import sys
from collections.abc import Sequence

from .apps import App
from .run import Failure, Run
from .stores import Store

WORKER_COUNTS = (1, 8)


async def measure(apps: Sequence[App], stores: Sequence[Store]) -> bool:
    header = ["app", "a worker is one"]
    for store in stores:
        header += [*(f"{store.name}, {count}" for count in WORKER_COUNTS), "ratio"]
    print("Jobs or hits a second, by store and number of workers.\n")
    print_row(header)
    print_row(["---"] * len(header))

    all_worked = True
    for app in apps:
        row = [app.name, app.unit]
        # The runs mostly wait for the network, so the stores can take their turns side by side.
        for one, eight in await asyncio.gather(*(rates(app, store) for store in stores)):
            row += ["failed" if rate is None else f"{rate:.1f}" for rate in (one, eight)]
            row.append(f"{eight / one:.1f}x" if one and eight else "")
            all_worked &= None not in (one, eight)
        print_row(row)
    return all_worked


async def rates(app: App, store: Store) -> list[float | None]:
    """A rate for each number of workers, or None where the run failed."""
    measured: list[float | None] = []
    for count in WORKER_COUNTS:
        try:
            async with Run() as run:
                measured.append(await app.measure(run, await store.start(run), count))
        except Failure as failure:
            print(f"FAILED {app.name} on {store.name} with {count}: {failure}", file=sys.stderr)
            measured.append(None)
    return measured


def print_row(cells: Sequence[str]) -> None:
    print(f"| {' | '.join(cells)} |")
