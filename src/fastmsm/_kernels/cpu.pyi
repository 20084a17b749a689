def supported() -> list[str]:
    """The instruction sets that this machine runs, slowest first."""
