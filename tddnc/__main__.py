"""`python -m tddnc`."""

from tddnc.cli.main import main

if __name__ == "__main__":
    main()
