"""Reading a command's arguments."""


class UsageError(ValueError):
    """The arguments do not fit the command; the console adds its usage line."""


def expect(arguments: list[str], least: int, most: int) -> None:
    if not least <= len(arguments) <= most:
        raise UsageError("too few arguments" if len(arguments) < least else "too many arguments")


def number(text: str, what: str, low: int, high: int) -> int:
    """A whole number, decimal or 0x hexadecimal."""
    try:
        value = int(text, 16) if text.startswith("0x") else int(text)
    except ValueError:
        raise ValueError(f"{what} needs a whole number, not '{text}'; allowed: {low} to {high}")
    if not low <= value <= high:
        raise ValueError(f"{what} {text} is out of range; allowed: {low} to {high}")
    return value


def word(text: str, what: str, allowed: tuple[str, ...]) -> str:
    if text not in allowed:
        raise ValueError(f"{what} cannot be '{text}'; allowed: {', '.join(allowed)}")
    return text
