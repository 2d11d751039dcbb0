"""How a run tells of its progress."""


class Progress:
    """Says nothing. The command line has a subclass that does."""

    def message(self, text: str) -> None:
        pass

    def expect(self, trials: int) -> None:
        """This many trials remain, as far as is known."""

    def advance(self, trials: int) -> None:
        pass

    def close(self) -> None:
        pass
