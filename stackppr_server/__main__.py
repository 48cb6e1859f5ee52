"""Runs the command line, as `stackppr` or as `python -m stackppr_server`."""

from app.cli import main

if __name__ == "__main__":
    main()
