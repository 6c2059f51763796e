"""Makes and checks a fabric's certificates: NAME.crt and NAME.key in one folder, signed by ca.crt."""

from __future__ import annotations

import ipaddress
import os
import re
import secrets
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from coflow.errors import InputError
from coflow_proto.identity import DOMAIN, Identity

AUTHORITY = "ca"
_AUTHORITY_DAYS = 3650
_CLOCK_SLACK = timedelta(days=1)
_HOST_NAME = re.compile(r"[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*")
_USES = {
    "coordinator": [ExtendedKeyUsageOID.SERVER_AUTH],
    "client": [ExtendedKeyUsageOID.CLIENT_AUTH],
    "agent": [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH],
}

Pair = tuple[x509.Certificate, ec.EllipticCurvePrivateKey]


def issue(
    folder: Path, holders: Iterable[Identity], *, hosts: Sequence[str] = (), days: int = 365
) -> list[str]:
    """Make the certificates that the folder lacks, and return their names. No file is ever replaced.

    `hosts` are further names of the coordinator, for browsers and other programs that verify a host name.
    """
    aliases = [_alias(host) for host in dict.fromkeys(("localhost", "127.0.0.1", "::1", *hosts))]
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A certificate without its key counts as there: the key may have gone to its holder.
        taken = {path.stem for path in folder.iterdir() if path.suffix in (".crt", ".key")}
        missing = {holder.name: holder for holder in holders if holder.name not in taken}
        if hosts and "coordinator" in taken:
            raise InputError(
                f"{folder} has a coordinator's certificate: remove its two files to add a --host"
            )
        if not missing:
            return []
        if taken:
            authority = _read_pair(folder, AUTHORITY)
        else:
            authority = _make_authority(max(days, _AUTHORITY_DAYS))
            _write_pair(folder, AUTHORITY, authority)
        for name, holder in missing.items():
            _write_pair(folder, name, _make_leaf(holder, aliases, authority, days))
    except OSError as error:
        raise InputError(f"cannot write {error.filename or folder}: {error.strerror}") from None
    return [*([] if taken else [AUTHORITY]), *missing]


def check(folder: Path, name: str) -> None:
    """Raise InputError for files that a handshake would reject, because gRPC would not say why."""
    certificate, _ = _read_pair(folder, name)
    authority, path = _read_certificate(folder, AUTHORITY), folder / f"{name}.crt"
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        raise InputError(f"{path} was not signed by {AUTHORITY}.crt: copy both from one folder") from None
    for stem, each in (name, certificate), (AUTHORITY, authority):
        first, last = each.not_valid_before_utc, each.not_valid_after_utc
        if not first <= datetime.now(UTC) <= last:
            raise InputError(
                f"{folder / stem}.crt is valid only from {first:%Y-%m-%d} to {last:%Y-%m-%d}: "
                "check the clock, or make a new one with `coflow certs`"
            )


def _read_certificate(folder: Path, name: str) -> x509.Certificate:
    path = folder / f"{name}.crt"
    pem = _read(path)
    try:
        return x509.load_pem_x509_certificate(pem)
    except ValueError:
        raise InputError(f"{path} is not a PEM certificate: copy it again") from None


def _read_pair(folder: Path, name: str) -> Pair:
    certificate, path = _read_certificate(folder, name), folder / f"{name}.key"
    pem = _read(path)
    try:
        key = serialization.load_pem_private_key(pem, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{path} is not the key of {name}.crt: copy both again")
    return certificate, key


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. `coflow certs` makes it") from None


def _write_pair(folder: Path, name: str, pair: Pair) -> None:
    pem = serialization.Encoding.PEM
    key = pair[1].private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    for suffix, content, mode in ("key", key, 0o600), ("crt", pair[0].public_bytes(pem), 0o644):
        created = os.open(folder / f"{name}.{suffix}", os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        with open(created, "wb") as file:
            file.write(content)


def _alias(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not _HOST_NAME.fullmatch(host) or host.lower().endswith(DOMAIN):
            raise InputError(f"--host must be the coordinator's name or address, not {host!r}") from None
        return x509.DNSName(host)


def _make_authority(days: int) -> Pair:
    key = ec.generate_private_key(ec.SECP256R1())
    name = _subject(f"coflow authority {secrets.token_hex(4)}")
    return _draft(name, key, days, signs=True).issuer_name(name).sign(key, hashes.SHA256()), key


def _make_leaf(holder: Identity, aliases: list[x509.GeneralName], authority: Pair, days: int) -> Pair:
    key, (issuer, issuer_key) = ec.generate_private_key(ec.SECP256R1()), authority
    names = [x509.UniformResourceIdentifier(holder.uri), *map(x509.DNSName, holder.server_names())]
    if holder.role == "coordinator":
        names += aliases
    draft = (
        _draft(_subject(f"coflow {holder.name}"[:64]), key, days, signs=False)
        .issuer_name(issuer.subject)
        .add_extension(x509.SubjectAlternativeName(names), False)
        .add_extension(x509.ExtendedKeyUsage(_USES[holder.role]), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()), False)
    )
    return draft.sign(issuer_key, hashes.SHA256()), key


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _draft(
    name: x509.Name, key: ec.EllipticCurvePrivateKey, days: int, *, signs: bool
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=not signs,
        key_cert_sign=signs,
        crl_sign=signs,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SLACK)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(ca=signs, path_length=0 if signs else None), True)
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
    )
