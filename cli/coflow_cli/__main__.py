"""`python -m coflow_cli` is the same as `coflow`."""

from coflow_cli.main import main

if __name__ == "__main__":
    main()
