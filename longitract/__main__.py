"""Runs the command line as ``python -m longitract``."""

from longitract.cli.main import main

if __name__ == "__main__":
    main()
