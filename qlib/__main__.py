"""Lets ``python -m qlib`` stand for the `qlib` command."""

from qlib.commands.main import main

if __name__ == "__main__":
    raise SystemExit(main())
