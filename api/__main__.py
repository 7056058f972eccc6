"""`python -m api` is the `curvecheck` command."""

from api.cli import main

if __name__ == "__main__":
    main()
