"""Two devices in one program: Alice grants Bob one folder of a space."""

# prints: recipes/soup.txt 5
# prints: leeks
import tempfile

import trio

import willowd


async def main(stage: str) -> None:
    async with willowd.open_home(f"{stage}/alice") as alice, willowd.open_home(f"{stage}/bob") as bob:
        await alice.create("notes")
        await alice.put("notes/recipes/soup.txt", b"leeks")
        await alice.put("notes/diary.txt", b"not for Bob")
        await bob.join(await alice.grant("notes/recipes", to=bob.id))

        # On a real network, serve() with no arguments finds peers by itself.
        async with (
            alice.serve(listen="127.0.0.1:0", discovery=False) as there,
            bob.serve(listen="127.0.0.1:0", discovery=False, peers=[there.address]) as here,
        ):
            await here.sync()

        for file in await bob.list("notes"):
            print(file.path, file.size)
        print((await bob.get("notes/recipes/soup.txt")).decode())


with tempfile.TemporaryDirectory() as stage:
    trio.run(main, stage)
