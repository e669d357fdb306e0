"""Letting devices in, and shutting them out."""

import os
from pathlib import Path

from capbit.secure.acl import Access, outside_topic, standby_user
from capbit.secure.bundle import bundle_bytes, standby_bundle_bytes
from capbit.secure.folder import Enrolment, Owner, SiteFolder, write_file
from capbit.secure.logins import Login, new_login
from capbit_common.config import nearest
from capbit_common.errors import ConfigError
from capbit_common.extras import require_extra
from capbit_common.units import format_amount
from capbit_control.config import load_control
from capbit_control.site import Site


def enroll(
    folder: SiteFolder, name: str, access: Access, bundle: Path, *, plain: bool = False
) -> bool:
    """Returns whether it wrote a bundle. A device that is enrolled only gains the topics.

    A `plain` device logs in without TLS, and its bundle is a few lines to type into it.
    """
    with folder.locked() as enrolment:
        site = _read_site(folder, enrolment)
        if plain and enrolment.plain_port is None:
            raise ConfigError(
                "--plain: this site has no listener without TLS; see capbit init --plain-port"
            )
        devices = enrolment.plain_devices if plain else enrolment.devices
        if (known := devices.get(name)) is not None and access != Access():
            devices[name] = Access(
                tuple(dict.fromkeys(known.read + access.read)),
                tuple(dict.fromkeys(known.write + access.write)),
            )
            folder.save(enrolment)
            return False
        _check_is_new(enrolment, name, bundle)
        login = new_login(name, None) if plain else _login(folder, enrolment, name)
        if plain:
            lines = (
                f"host: {enrolment.hosts[0]}",
                f"port: {enrolment.plain_port}",
                f"user: {name}",
            )
            content = "\n".join([*lines, f"password: {login.files['password']}"]).encode()
        else:
            first = site.resources[0]
            low, high = (format_amount(first.capacity / parts, first.unit) for parts in (100, 2))
            content = bundle_bytes(
                enrolment, login, _ca_of(folder, enrolment), (first.name, low, high)
            )
        devices[name] = access
        _let_in(folder, enrolment, login, bundle, content, plain=plain)
        return True


def enroll_standby(folder: SiteFolder, name: str, bundle: Path) -> None:
    with folder.locked() as enrolment:
        _read_site(folder, enrolment)
        _check_is_new(enrolment, name, bundle)
        login, site_file = (
            _login(folder, enrolment, standby_user(name)),
            folder.site_file.read_text("utf-8"),
        )
        content = standby_bundle_bytes(enrolment, name, login, _ca_of(folder, enrolment), site_file)
        enrolment.standbys.append(name)
        _let_in(folder, enrolment, login, bundle, content)


def revoke(folder: SiteFolder, name: str) -> None:
    with folder.locked() as enrolment:
        if name not in enrolment.names:
            hint = nearest(name, enrolment.names) if enrolment.names else "nobody is"
            raise ConfigError(f"{name} is not enrolled; {hint}")
        user = standby_user(name) if name in enrolment.standbys else name
        folder.set_login(user, None, plain=name in enrolment.plain_devices)
        enrolment.devices.pop(name, None)
        enrolment.plain_devices.pop(name, None)
        enrolment.standbys = [each for each in enrolment.standbys if each != name]
        folder.save(enrolment)


def _check_is_new(enrolment: Enrolment, name: str, bundle: Path) -> None:
    if name in enrolment.names:
        raise ConfigError(
            f"{name} is already enrolled; choose another name, or for a new bundle revoke it first"
        )
    if os.path.lexists(bundle):
        raise ConfigError(f"{bundle} is already there; delete it, or name another with --out")
    if not bundle.parent.is_dir():
        raise ConfigError(f"{bundle.parent}: there is no such folder; check --out")


def _let_in(
    folder: SiteFolder,
    enrolment: Enrolment,
    login: Login,
    bundle: Path,
    content: bytes,
    *,
    plain: bool = False,
) -> None:
    write_file(bundle, content, owner=_caller())
    try:
        # The record comes first, so that there is never a login that revoke does not know.
        folder.save(enrolment)
        folder.set_login(login.user, login.line, plain=plain)
    except BaseException:
        bundle.unlink()
        raise


def _ca_of(folder: SiteFolder, enrolment: Enrolment) -> str | None:
    return None if enrolment.own_broker else folder.ca_certificate.read_text(errors="replace")


def _read_site(folder: SiteFolder, enrolment: Enrolment) -> Site:
    """Also brings the record's meters up to date."""
    site = load_control(folder.site_file, environ={}).site
    if site.name != enrolment.site:
        raise ConfigError(
            f"{folder.site_file}: site: the broker and the bundles know it as '{enrolment.site}'; "
            "put that back, or start anew with capbit init --site"
        )
    try:
        enrolment.meters = [outside_topic(meter.topic) for meter in site.meters]
    except ValueError as error:
        raise ConfigError(f"{folder.site_file}: meter: {error}") from None
    return site


def _login(folder: SiteFolder, enrolment: Enrolment, name: str) -> Login:
    if not enrolment.client_certificates:
        return new_login(name, None)
    require_extra("secure", "a client certificate")
    from capbit.secure.certificates import KeyPair

    ca_certificate = folder.ca_certificate.read_text(errors="replace")
    try:
        return new_login(name, KeyPair(ca_certificate, folder.ca_key.read_text()))
    except (ValueError, TypeError):
        raise ConfigError(
            f"{folder.ca_key} and {folder.ca_certificate} are not the pair that capbit init "
            "wrote; restore them"
        ) from None


def _caller() -> Owner:
    """Whoever ran sudo must be able to copy the bundle away."""
    user, group = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    return (int(user), int(group)) if user.isdecimal() and group.isdecimal() else (0, 0)
