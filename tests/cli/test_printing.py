"""The library's messages in the words of the shell."""

import argparse

import pytest

from randepi_lab.cli import figures_command, reconstruct_command
from randepi_lab.cli.printing import Translator, table


def translator(*typed):
    return Translator(reconstruct_command.add_arguments(argparse.ArgumentParser()), typed)


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("pass angles=, as a list or a text file", "pass --angles, as a list or a text file"),
        ("pass axes='views,bins,rows' if it does", "pass --axes views,bins,rows if it does"),
        ("pass decimal='.' or decimal=','", "pass --decimal '.' or --decimal ','"),
        ("rings=True may remove their rings.", "--rings may remove their rings."),
        ("try corrections=False.", "try --no-corrections."),
        ("the slice's rows: drop the scan's views=.", "the slice's rows: drop the scan's --views."),
        ("max_epochs must be at least 1, got 0", "--max-epochs must be at least 1, got 0"),
        (
            "cannot read a: angles must list two angles",
            "cannot read a: --angles must list two angles",
        ),
        ("it cannot be below source_origin", "it cannot be below --source-origin"),
        ("there are 9000 bins: use binning=", "there are 9000 bins: use --binning"),
        ("No image fits sigma=0.01, so", "No image fits --sigma 0.01, so"),
        ("it fits better with center=-1.5e-03.", "it fits better with --center -1.5e-03."),
    ],
)
def test_keywords_become_flags(python, shell):
    assert translator()(python) == shell


@pytest.mark.parametrize(
    "text",
    [
        "There are 45 angles, so the axes are taken as views x bins.",
        "row 3 has no usable reading",
        "angles=3.tif is not taken as a frame.",
        "cannot read kind=a/scan.h5: there is no such file",
        "cannot read /data/bin_width/rings=True: the file is empty",
        "The angles are read from angle_unit.txt.",
        "line 4 has 'see kind= here' where a number belongs",
        "The array 'bin_width' is taken as the scan.",
        "pass workspace= or memory=True",
    ],
)
def test_plain_words_and_the_users_text_stay(text):
    assert translator()(text) == text


@pytest.mark.parametrize("name", ["my kind= test.h5", "bin_width", "rings=True", "a plot() b.tif"])
def test_a_name_that_was_typed_stays(name):
    for word in (name, f"folder/{name}", f"--flats={name}"):
        assert translator(word)(f"file {name}: pass angles=") == f"file {name}: pass --angles"


def test_a_new_flag_is_translated_from_its_parser():
    option = argparse.ArgumentParser().add_argument("--voxel-size")
    assert Translator([option], [])("pass voxel_size= or kind=") == "pass --voxel-size or kind="


@pytest.mark.parametrize("module", [figures_command, reconstruct_command])
def test_every_flags_help_is_a_sentence(module):
    for option in module.add_arguments(argparse.ArgumentParser()):
        assert option.help[0].isupper() and option.help.endswith("."), option.dest


def test_a_table_is_aligned():
    assert table([("Row", "Status"), ("7", "{ok}")], "><") == "Row  Status\n  7  {ok}"
