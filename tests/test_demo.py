"""The demonstration, from the command line to the files."""

import pytest
from matplotlib import pyplot as plt

from spfuse._demo import main


def test_prints_the_summary_and_writes_the_map(tmp_path, capsys):
    folder = tmp_path / "new" / "out"
    main(["--out", str(folder)])
    plt.close("all")
    printed = capsys.readouterr().out
    assert "center(college)" in printed
    assert str(folder / "us_turnout.png") in printed
    coloured = plt.imread(folder / "us_turnout.png")[..., :3].std(axis=2) > 0.02
    assert coloured.mean() > 0.2
    assert (folder / "us_turnout.pdf").read_bytes().startswith(b"%PDF")


def test_unusable_folder_is_refused_before_the_fit(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit):
        main(["--out", str(tmp_path / "file")])
    assert "cannot make the folder" in capsys.readouterr().err
