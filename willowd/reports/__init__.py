"""The results of commands. `--json` prints them as they are, so fields may only be added."""
