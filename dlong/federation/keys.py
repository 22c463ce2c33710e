"""Ed25519 keys. The private half is a PEM file, and the public half is one line of text."""

from __future__ import annotations

import base64
import hmac
import os
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from dlong.atomic import cause_of, write_text
from dlong.errors import DlongError

_PREFIX = "ed25519:"


class Key:
    """A party's private key."""

    def __init__(self, path: Path) -> None:
        try:
            key = serialization.load_pem_private_key(path.read_bytes(), password=None)
        except OSError as error:
            raise DlongError(f"The key {path} cannot be read: {cause_of(error)}.") from None
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, Ed25519PrivateKey):
            raise DlongError(f"{path} is not a private Ed25519 key without a password. Restore it, or join again.")
        self._key = key

    @classmethod
    def create(cls, path: Path) -> Key:
        """A new key in a file that only its owner can read."""
        if os.path.lexists(path):
            raise DlongError(f"{path} exists, and a key is never replaced.")
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        write_text(path, Ed25519PrivateKey.generate().private_bytes(*form).decode(), private=True)
        return cls(path)

    @property
    def public(self) -> str:
        """The half to share."""
        return _PREFIX + base64.b64encode(self._key.public_key().public_bytes_raw()).decode()

    def sign(self, content: bytes) -> str:
        """The signature, in base 64."""
        return base64.b64encode(self._key.sign(content)).decode()

    def secret(self, purpose: str) -> bytes:
        """32 bytes that are the same for the same purpose, and that nobody without the key can work out."""
        return hmac.digest(self._key.private_bytes_raw(), f"dlong {purpose}".encode(), "sha256")


def parse_public(text: str) -> Ed25519PublicKey:
    """Raises `ValueError` unless the text is a public key."""
    if not text.startswith(_PREFIX):
        raise ValueError("it is no public key")
    return Ed25519PublicKey.from_public_bytes(base64.b64decode(text.removeprefix(_PREFIX), validate=True))


def is_signed(content: bytes, signature: str, public: str) -> bool:
    """Whether the owner of a public key signed this content."""
    try:
        raw = base64.b64decode(signature, validate=True)
        parse_public(public).verify(raw, content)
    except (InvalidSignature, ValueError):
        return False
    return base64.b64encode(raw).decode() == signature  # the last character has spare bits
