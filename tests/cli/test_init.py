import math
import re

import pytest
from click.testing import CliRunner

from madsopt.cli import main
from madsopt.settings.reader import read_settings


def test_the_starter_finds_the_best_can(study):
    assert "madsopt run params.txt" in study.madsopt("init").stdout
    radius = (330 / 2 / math.pi) ** (1 / 3)  # The best can is as high as it is wide.
    assert study.run()["f"] == pytest.approx(6 * math.pi * radius**2, rel=0.02)


def test_the_lines_that_are_commented_out_work_too(tmp_path):
    CliRunner().invoke(main, ["init", str(tmp_path / "new" / "folder")])
    params = tmp_path / "new" / "folder" / "params.txt"
    text, count = re.subn(r"^# ([A-Z_]{4,} )", r"\1", params.read_text(), flags=re.M)
    params.write_text(text)
    assert count > 3
    assert not read_settings(params).notices


@pytest.mark.parametrize("name", ["params.txt", "simulator.py"])
def test_nothing_is_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    result = CliRunner().invoke(main, ["init", str(tmp_path)])
    assert result.exit_code == 2
    assert "exists already" in result.output
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}
