"""`python -m cvxpsd`."""

from cvxpsd.cli import main

if __name__ == "__main__":
    main()
