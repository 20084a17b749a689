"""`python -m fastmsm` is the `fastmsm` command."""

from fastmsm.cli import main

if __name__ == "__main__":
    main()
