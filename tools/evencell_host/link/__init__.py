"""Talking to the console of a running board, real or virtual, without ever interrupting it."""

import json
from abc import ABC, abstractmethod
from typing import Any, Self

from evencell_host.errors import UserError


class LinkError(UserError):
    """The board is not there, or has stopped answering. The next command tries to reach it again."""


class RefusalError(UserError):
    """The console answered `error:`."""


class Link(ABC):
    name: str

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def ask(self, command: str) -> dict[str, Any]:
        """The command's reply as JSON."""
        if not (command.isascii() and command.isprintable()):  # a control character could stop the firmware
            raise RefusalError("only plain ASCII text can be sent to the board")
        text = self._exchange(f"{command} --json")
        if text.startswith("error:"):
            raise RefusalError(text.removeprefix("error:").strip())
        try:
            reply = json.loads(text)
        except ValueError:
            reply = None
        if not isinstance(reply, dict):
            self._lose_step()
            raise LinkError(f"{self.name} restarted, or garbled its reply")
        return reply

    @abstractmethod
    def _exchange(self, line: str) -> str: ...

    @abstractmethod
    def _lose_step(self) -> None:
        """What has been received can no longer be matched to what was sent."""

    @abstractmethod
    def now_s(self) -> float:
        """A clock that runs as the pack's time does."""

    @abstractmethod
    def wait(self, seconds: float) -> None: ...

    @abstractmethod
    def close(self) -> None: ...
