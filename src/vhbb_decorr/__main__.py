"""`python -m vhbb_decorr` is the `vhbb-decorr` command."""

from vhbb_decorr.cli.main import main

if __name__ == "__main__":
    main()
