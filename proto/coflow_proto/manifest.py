"""Lists of files to move between hosts: their format on disk, and what makes one valid.

A field that this reader does not know is refused, never skipped: it may be a misspelt `replace`.
"""

from __future__ import annotations

import json
import os
import re
import uuid
from collections.abc import Iterable, Sequence
from typing import Any

from coflow.errors import InputError
from coflow.formats import decoding
from coflow_proto.client_wire import encode_file
from coflow_proto.messages import File
from coflow_proto.v1 import coordinator_pb2 as pb

__all__ = ["File", "read_manifest"]

NAME = "coflow-manifest"
VERSION = 1
MAX_FILES = 100_000
MAX_FILE_BYTES = 2**50
MAX_PATH_BYTES = 1024
MAX_NAME_BYTES = 255
PRIVATE_FOLDER = ".coflow"
"""Where an agent keeps partial files, directly under its root."""

Files = Iterable[File] | str | os.PathLike[str]
"""Files, or the path of their manifest."""

_HOST_NAME = re.compile(r"(?![0-9]+\Z)[A-Za-z0-9][A-Za-z0-9._-]{0,252}")
_PORT_NUMBER = re.compile(r"0|[1-9][0-9]{0,8}")


def is_host_name(text: str) -> bool:
    """Digits alone are not a name: they stand for the port of that number."""
    return _HOST_NAME.fullmatch(text) is not None


def split_path(path: str) -> list[str]:
    """The names along a path under a root. Raises InputError for one that could mean anything else."""
    names = path.split("/")
    try:
        encoded = path.encode()
    except UnicodeEncodeError:
        raise InputError(f"the path {_quoted(path)} is not valid Unicode") from None
    if path.startswith("/"):
        problem = "is absolute: write it from the host's root, with no leading /"
    elif ".." in names:
        problem = "has '..' in it: a path must stay under the host's root"
    elif "" in names or "." in names or "\0" in path:
        problem = "must be names with one / between them, as in out/part-0, and end in the file's name"
    elif names[0].casefold() == PRIVATE_FOLDER:
        problem = f"is in {PRIVATE_FOLDER}, where the agent keeps partial files"
    elif len(encoded) > MAX_PATH_BYTES or max(map(len, encoded.split(b"/"))) > MAX_NAME_BYTES:
        problem = f"is too long: at most {MAX_PATH_BYTES:,} bytes, and {MAX_NAME_BYTES} in one name"
    else:
        return names
    raise InputError(f"the path {_quoted(path)} {problem}")


def check_files(files: Sequence[File]) -> None:
    """Raises InputError unless these can be one coflow."""
    if not 0 < len(files) <= MAX_FILES:
        raise InputError(f"a coflow moves 1 to {MAX_FILES:,} files, not {len(files):,}")
    for number, file in enumerate(files, 1):
        try:
            _check_file(file)
        except InputError as error:
            raise InputError(f"file {number:,}: {error}") from None
    sources = {(file.src_host, file.src_path) for file in files}
    folders = {(file.dst_host, folder) for file in files for folder in _folders(file.dst_path)}
    targets: set[tuple[str, str]] = set()
    for number, file in enumerate(files, 1):
        target = file.dst_host, file.dst_path
        for others, role in (targets, "another's target"), (sources, "a source"), (folders, "a folder"):
            if target in others:
                raise InputError(
                    f"file {number:,}: its target {_quoted(file.dst_path)} is also {role}: "
                    "give it a path of its own"
                )
        targets.add(target)


def read_manifest(path: str | os.PathLike[str]) -> list[File]:
    """The files of a manifest. Raises InputError, with the place and the remedy, if it is malformed."""
    path = os.fspath(path)
    name = "standard input" if path == decoding.STANDARD_INPUT else path
    text = decoding.decode(decoding.read_bytes(path, name), name, lambda _: None)
    try:
        files = _files(json.loads(text, object_pairs_hook=_without_repeats))
        check_files(files)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: a manifest is JSON: {error.msg}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{name} is nested too deeply, or has a number too long, for a manifest") from None
    return files


def request_for(
    files: Files, coflow_id: str | None, weight: float, deadline_s: float | None, after: Iterable[str]
) -> pb.SubmitRequest:
    """The submission of these files as one coflow. Without an id, it gets a new one."""
    if isinstance(files, str | os.PathLike):
        files = read_manifest(files)
    else:
        check_files(files := list(files))
    if isinstance(after, str):
        raise InputError(f"after is a list of ids, such as [{after!r}]")
    try:
        coflow = pb.Coflow(
            id=uuid.uuid4().hex[:16] if coflow_id is None else coflow_id,
            weight=weight,
            deadline_s=deadline_s,
            after=after,
            files=map(encode_file, files),
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"ids are text, and a weight and a deadline are numbers: {error}") from None
    return pb.SubmitRequest(coflows=[coflow])


def _check_file(file: File) -> None:
    if not isinstance(file, File) or not all(
        isinstance(text, str) for text in (file.src_host, file.src_path, file.dst_host, file.dst_path)
    ):
        raise InputError("give a File whose hosts and paths are text")
    for host in file.src_host, file.dst_host:
        if not (is_host_name(host) or _PORT_NUMBER.fullmatch(host)):
            raise InputError(f"{_quoted(host)} is neither an agent's --name nor a port's number")
    split_path(file.src_path)
    split_path(file.dst_path)
    size = file.size_bytes
    if size is not None and not (type(size) is int and 0 <= size <= MAX_FILE_BYTES):
        raise InputError("size_bytes must be a whole number from 0 to 2^50, or be left out")
    if not isinstance(file.replace, bool):
        raise InputError("replace must be true or false")


def _folders(path: str) -> Iterable[str]:
    while path := path.rpartition("/")[0]:
        yield path


def _files(document: Any) -> list[File]:
    if not isinstance(document, dict) or document.get("format") != NAME:
        raise InputError(f'a manifest is an object with "format": "{NAME}", "version": {VERSION} and "files"')
    if type(version := document.get("version")) is not int or version != VERSION:
        newer = type(version) is int and version > VERSION
        raise InputError(
            f"this manifest has version {version}: upgrade coflow" if newer else f'write "version": {VERSION}'
        )
    _check_fields(document, "the manifest", ("format", "version", "files"))
    if not isinstance(document.get("files"), list):
        raise InputError('"files" must be a list of {"src": "HOST:PATH", "dst": "HOST:PATH"}')
    return [_file(item, f"file {number:,}") for number, item in enumerate(document["files"], 1)]


def _file(item: Any, where: str) -> File:
    if not isinstance(item, dict):
        raise InputError(f'{where}: write {{"src": "HOST:PATH", "dst": "HOST:PATH"}}')
    _check_fields(item, where, ("src", "dst", "size_bytes", "replace"))
    for end in "src", "dst":
        if not isinstance(item.get(end), str) or ":" not in item[end]:
            raise InputError(f'{where}: "{end}" must be "HOST:PATH", such as "alpha:out/part-0"')
    (src_host, src_path), (dst_host, dst_path) = item["src"].split(":", 1), item["dst"].split(":", 1)
    return File(src_host, src_path, dst_host, dst_path, item.get("size_bytes"), item.get("replace", False))


def _check_fields(item: dict[str, Any], where: str, known: tuple[str, ...]) -> None:
    for field in item:
        if field not in known:
            raise InputError(f"{where} has the unknown field {_quoted(field)}: use {', '.join(known)}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for field, value in pairs:
        if field in fields:
            raise InputError(f"one object has {_quoted(field)} twice: keep one")
        fields[field] = value
    return fields


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 120 else f"{text[:117]}...")
