import pytest

from pansharp_lightning.cli import main
from pansharp_lightning.files import conf_choices


@pytest.mark.parametrize("group", ["model", "loss", "sensor", "experiment", "sweep"])
def test_each_choice_is_a_word_of_its_own_before_its_description(group, capsys):
    assert main(["list", group]) == 0
    title, *lines = capsys.readouterr().out.splitlines()
    assert title == f"{group}="
    assert [line.split()[0] for line in lines if len(line.split()) > 1] == conf_choices(group)
