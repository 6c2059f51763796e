import json

import pytest

from coflow.errors import InputError
from coflow_proto.manifest import File, read_manifest

HEAD = {"format": "coflow-manifest", "version": 1}
GOOD = {"src": "ant:out/a:b", "dst": "3:in/é"}


def listing(*files):
    return json.dumps({**HEAD, "files": files}, indent=1, ensure_ascii=False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_manifest_is_read_however_it_was_saved(tmp_path, encoding):
    text = listing(GOOD, {"src": "b:x", "dst": "b:y", "size_bytes": 0, "replace": True})
    (tmp_path / "m").write_text(text, encoding, newline="\r\n")
    assert read_manifest(tmp_path / "m") == [
        File("ant", "out/a:b", "3", "in/é"),
        File("b", "x", "b", "y", size_bytes=0, replace=True),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: a manifest is JSON"),
        ("[" * 100_000, "nested too deeply"),
        ("[]", '"format": "coflow-manifest"'),
        (json.dumps({**HEAD, "version": 2, "new": 1}), "version 2: upgrade"),
        (json.dumps({**HEAD, "version": True}), 'write "version": 1'),
        (json.dumps(HEAD), '"files" must be a list'),
        (listing(), "1 to 100,000 files"),
        (listing(GOOD).replace('"dst"', '"src"'), "'src' twice"),
        (listing(GOOD, "x"), "file 2: write"),
        (listing({**GOOD, "replaec": True}), "unknown field 'replaec'"),
        (listing({**GOOD, "replace": "no"}), "true or false"),
        (listing({**GOOD, "size_bytes": -1}), "size_bytes"),
        (listing({**GOOD, "size_bytes": 1.5}), "size_bytes"),
        (listing({**GOOD, "src": "x"}), "HOST:PATH"),
        (listing({**GOOD, "src": "a b:x"}), "neither an agent's --name"),
        (listing({**GOOD, "src": "a:/x"}), "absolute"),
        (listing({**GOOD, "dst": "a:x/../y"}), "'..'"),
        (listing({**GOOD, "dst": "a:x/"}), "end in the file's name"),
        (listing({**GOOD, "dst": "a:" + "x" * 256}), "too long"),
        (listing(GOOD).replace("é", "\\ud800"), "not valid Unicode"),
        (listing(GOOD, GOOD), "file 2: .* another's target"),
        (listing(GOOD, {"src": "a:x", "dst": "3:in"}), "also a folder"),
        (listing({"src": "a:x", "dst": "a:x"}), "also a source"),
    ],
    ids=lambda value: value[:20],
)
def test_a_malformed_manifest_is_refused_with_the_remedy(tmp_path, text, message):
    (tmp_path / "m").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message) as raised:
        read_manifest(tmp_path / "m")
    assert str(tmp_path / "m") in str(raised.value)
