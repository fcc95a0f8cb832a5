"""Where the `willowd` command starts."""

import atexit
import gc


def main() -> None:
    # Importing, and each batch of work, makes many objects and hardly any cycles. Looking often is wasted.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    from willowd.cli.main import main as run_command

    run_command()


if __name__ == "__main__":
    main()
