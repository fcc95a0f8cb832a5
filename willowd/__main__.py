"""The entry point of the `willowd` command."""

import atexit
import gc


def main() -> None:
    # Importing and each batch of work make many objects and hardly any cycles, so collect garbage rarely.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    from willowd.cli.main import main as run_command

    run_command()


if __name__ == "__main__":
    main()
