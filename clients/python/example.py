"""A small orchestrator. It runs three pretend jobs to the end, whatever happens to their VMs.

python example.py [ENDPOINT [SECONDS]]
"""

import asyncio
import sys

import fleetfit


async def run(client: fleetfit.AsyncClient, name: str, seconds: float) -> None:
    while True:
        async with client.job(name, cpu=2, lease=30) as job:
            print(f"{name} is running at {job.address}", flush=True)
            # A real orchestrator starts the work at that address here, and waits for it.
            loss = await job.lost(timeout=seconds)
        if loss is None:
            print(f"{name} is done", flush=True)
            return
        print(f"{loss}; placing it again", flush=True)


async def main(endpoint: str | None = None, seconds: str = "3") -> None:
    async with fleetfit.AsyncClient(endpoint) as client:
        await asyncio.gather(*(run(client, f"example-{n}", float(seconds)) for n in range(3)))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
