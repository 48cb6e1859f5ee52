"""Lets a checkout answer to `python -m stackppr_server.app`, which is how clients start a server.

A wheel leaves this file out, since it holds the `app` package under that name.
"""

from app.cli import main

if __name__ == "__main__":
    main()
