"""Passwords, and their hashes as Mosquitto 2 stores them."""

import hashlib
import secrets
from base64 import b64encode

# Mosquitto 2.0.11 takes no other length of salt.
_SALT_BYTES = 12
# Its own default. Passwords are 192 random bits, so stretching them would add nothing, and would
# stall the broker's one thread when a whole fleet reconnects.
_ITERATIONS = 101


def new_password() -> str:
    return secrets.token_hex(24)


def password_line(user: str, password: str) -> str:
    """One line of a `password_file`, without its line ending."""
    if not user or ":" in user or not user.isprintable():
        raise ValueError(f"{user!r} cannot be a Mosquitto user")
    salt = secrets.token_bytes(_SALT_BYTES)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
    return f"{user}:$7${_ITERATIONS}${b64encode(salt).decode()}${b64encode(digest).decode()}"
