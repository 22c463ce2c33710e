"""`python -m dlong`."""

from dlong.cli import main

if __name__ == "__main__":
    main()
