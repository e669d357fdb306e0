"""Letting devices in, and shutting them out."""

import os
from pathlib import Path

from capbit.secure.acl import Access, outside_topic
from capbit.secure.bundle import bundle_bytes
from capbit.secure.folder import Enrolment, Owner, SiteFolder, write_file
from capbit.secure.logins import Login, new_login
from capbit_common.config import nearest
from capbit_common.errors import ConfigError
from capbit_common.extras import require_extra
from capbit_common.units import format_amount
from capbit_control.config import load_control
from capbit_control.site import Site


def enroll(folder: SiteFolder, name: str, access: Access, bundle: Path) -> bool:
    """Returns whether it wrote a bundle. A device that is enrolled only gains the topics."""
    with folder.locked() as enrolment:
        site = _read_site(folder, enrolment)
        if (known := enrolment.devices.get(name)) is not None:
            if access == Access():
                raise ConfigError(
                    f"{name} is already enrolled; choose another name, or for a new bundle "
                    "revoke it first"
                )
            enrolment.devices[name] = Access(
                tuple(dict.fromkeys(known.read + access.read)),
                tuple(dict.fromkeys(known.write + access.write)),
            )
            folder.save(enrolment)
            return False
        if os.path.lexists(bundle):
            raise ConfigError(f"{bundle} is already there; delete it, or name another with --out")
        if not bundle.parent.is_dir():
            raise ConfigError(f"{bundle.parent}: there is no such folder; check --out")
        ca_certificate = folder.ca_certificate.read_text(errors="replace")
        login = _login(folder, enrolment, name, ca_certificate)
        first = site.resources[0]
        low, high = (format_amount(first.capacity / parts, first.unit) for parts in (100, 2))
        content = bundle_bytes(enrolment, login, ca_certificate, (first.name, low, high))
        write_file(bundle, content, owner=_caller())
        try:
            # The record comes first, so that there is never a login that revoke does not know.
            enrolment.devices[name] = access
            folder.save(enrolment)
            folder.set_login(name, login.line)
        except BaseException:
            bundle.unlink()
            raise
        return True


def revoke(folder: SiteFolder, name: str) -> None:
    with folder.locked() as enrolment:
        if name not in enrolment.devices:
            hint = nearest(name, list(enrolment.devices)) if enrolment.devices else "nobody is"
            raise ConfigError(f"{name} is not enrolled; {hint}")
        folder.set_login(name, None)
        del enrolment.devices[name]
        folder.save(enrolment)


def _read_site(folder: SiteFolder, enrolment: Enrolment) -> Site:
    """Also brings the record's meters up to date."""
    site = load_control(folder.site_file, environ={}).site
    if site.name != enrolment.site:
        raise ConfigError(
            f"{folder.site_file}: site: the broker and the bundles know it as '{enrolment.site}'; "
            "put that back, or start anew with capbit init --site"
        )
    try:
        enrolment.meters = [outside_topic(r.meter.topic) for r in site.resources if r.meter]
    except ValueError as error:
        raise ConfigError(f"{folder.site_file}: meter: {error}") from None
    return site


def _login(folder: SiteFolder, enrolment: Enrolment, name: str, ca_certificate: str) -> Login:
    if not enrolment.client_certificates:
        return new_login(name, None)
    require_extra("secure", "a client certificate")
    from capbit.secure.certificates import KeyPair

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
