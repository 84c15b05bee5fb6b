"""Picking a command's reply out of what the console sent."""

from typing import NamedTuple

PROMPT = b"evencell> "


class Found(NamedTuple):
    text: str
    start: int  # of the echo
    end: int  # after the prompt


def find_reply(output: bytes | bytearray, start: int = 0) -> Found | None:
    """The reply to the line that was typed when `output` was `start` bytes long, once it is complete."""
    while (echo_end := output.find(b"\r\n", start)) >= 0:
        if b"\r" in output[start:echo_end]:  # a stream line, which first wipes the prompt
            start = echo_end + 2
            continue
        prompt = output.find(b"\r\n" + PROMPT, echo_end)
        if prompt < 0:
            return None
        text = bytes(output[echo_end + 2 : prompt]).decode(errors="replace").replace("\r\n", "\n")
        return Found(text, start, prompt + 2 + len(PROMPT))
    return None
