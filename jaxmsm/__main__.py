"""Run the command as ``python -m jaxmsm``."""

from jaxmsm.cli import main

if __name__ == "__main__":
    main()
