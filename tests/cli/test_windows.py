"""What differs on Windows, as far as another system can show it."""

import errno
import os
import sys

import pytest

import jaxred
from jaxred.text import shell_command


def test_a_folder_that_denies_access_is_tried_once(result, tmp_path, monkeypatch):
    attempts = []

    def denied(path, *_, **__):
        attempts.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "mkdir", denied)
    with pytest.raises(jaxred.InputError, match="Access is denied"):
        jaxred.save(result, tmp_path / "out.npz")
    assert len(attempts) == 1


def test_a_saved_file_is_not_made_in_a_folder_for_its_owner_alone(result, tmp_path, monkeypatch):
    modes, mkdir = [], os.mkdir
    jaxred.save(result, tmp_path / "out.npz")
    monkeypatch.setattr(os, "mkdir", lambda path, mode: (modes.append(mode), mkdir(path, mode)))
    monkeypatch.setattr(sys, "platform", "win32")
    jaxred.save(result, tmp_path / "out.npz")
    assert {*modes} == {0o777}


@pytest.mark.parametrize(
    ("platform", "expected"),
    [
        ("win32", r"jaxred C:\data\a.mat --inputs 'a,b' 'my $file' 'O''Hare'"),
        ("linux", r"""jaxred 'C:\data\a.mat' --inputs a,b 'my $file' 'O'"'"'Hare'"""),
    ],
)
def test_a_printed_command_is_quoted_for_the_systems_shell(platform, expected, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    words = ["jaxred", r"C:\data\a.mat", "--inputs", "a,b", "my $file", "O'Hare"]
    assert shell_command(words) == expected
