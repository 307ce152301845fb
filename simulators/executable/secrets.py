"""Keeps the values of environment variables out of the logs and causes that a campaign stores."""

import mmap
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

_CREDENTIAL_NAME = re.compile(
    r"(?i)(^|_)(api|access|auth)?(key|pass(word|wd|phrase)?|secret|token|credentials?|auth|serial)"
    r"s?($|_)|licen[cs]e|password"
)
_URL_PASSWORD = re.compile(r"://[^/\s:@]*:([^/\s@]+)@")
# A shorter value would also match ordinary words and numbers.
_MIN_CREDENTIAL_LENGTH, _MIN_VALUE_LENGTH = 4, 8


def is_credential(name: str) -> bool:
    """Whether an environment variable's name suggests that it holds a credential."""
    return bool(_CREDENTIAL_NAME.search(name))


def find_secrets(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the variable's name for each text to redact, longest first.

    That is every credential of this process, and every longer value of the user's `environment`,
    whatever its name, unless it is a number, a path or has a placeholder.
    """
    secrets: dict[str, str] = {}
    for name, value in (*os.environ.items(), *environment.items()):
        secrets |= dict.fromkeys(_URL_PASSWORD.findall(value), name)
        if is_credential(name):
            is_secret = not os.path.exists(value)
        else:
            is_candidate = name in environment and len(value) >= _MIN_VALUE_LENGTH
            is_secret = is_candidate and not re.match(r"[-+.\deE]+$|/|.*\{\{", value)
        if is_secret:
            secrets |= dict.fromkeys([value.strip(), *value.splitlines()], name)
    texts = (text for text in secrets if len(text) >= _MIN_CREDENTIAL_LENGTH)
    return {text: secrets[text] for text in sorted(texts, key=len, reverse=True)}


def redact_text(text: str, secrets: Mapping[str, str]) -> str:
    for secret, name in secrets.items():
        for form in dict.fromkeys([secret, repr(secret)[1:-1]]):
            text = text.replace(form, f"${name}")
    return text


def redact_assignments(line: str) -> str:
    """Return a shell line or a directive without the credentials that it assigns."""
    return re.sub(
        r"""(\w+)=("[^"]*"|'[^']*'|[^\s,;]+)""",
        lambda match: f"{match[1]}=***" if is_credential(match[1]) else match[0],
        _URL_PASSWORD.sub("://***@", line),
    )


def redact_file(path: Path, secrets: Mapping[str, str]) -> None:
    """Overwrite each secret with asterisks, in place. A log can be larger than the memory."""
    if not secrets:
        return
    pattern = re.compile(b"|".join(re.escape(os.fsencode(secret)) for secret in secrets))
    with (
        suppress(OSError, ValueError),  # absent or empty
        path.open("r+b") as file,
        mmap.mmap(file.fileno(), 0) as content,
    ):
        for start, end in [match.span() for match in pattern.finditer(content)]:
            content[start:end] = b"*" * (end - start)
