"""A worker that answers each file that arrives in an inbox."""

# prints: done/poem.txt: 4 words
import tempfile

import trio

import willowd


async def work(device: willowd.Device, task_status: trio.TaskStatus[None]) -> None:
    async with device.changes("jobs/inbox") as changes:
        task_status.started()
        async for change in changes:
            if not change.deleted:
                words = (await device.get(f"jobs/{change.path}")).split()
                name = change.path.removeprefix("inbox/")
                await device.put(f"jobs/done/{name}", b"%d words" % len(words))


async def main(stage: str) -> None:
    async with willowd.open_home(f"{stage}/user") as user, willowd.open_home(f"{stage}/worker") as worker:
        await user.create("jobs")
        await worker.join(await user.grant("jobs", to=worker.id, write=True))
        async with (
            worker.serve(listen="127.0.0.1:0", discovery=False) as there,
            user.serve(listen="127.0.0.1:0", discovery=False, peers=[there.address]),
            user.changes("jobs/done") as answers,
            trio.open_nursery() as nursery,
        ):
            await nursery.start(work, worker)
            await user.put("jobs/inbox/poem.txt", b"so much depends upon")
            answer = await anext(answers)
            print(f"{answer.path}: {(await user.get(f'jobs/{answer.path}')).decode()}")
            nursery.cancel_scope.cancel()


with tempfile.TemporaryDirectory() as stage:
    trio.run(main, stage)
