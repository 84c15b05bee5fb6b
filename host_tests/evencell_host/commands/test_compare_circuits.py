import pytest

from evencell_host.cli import main

SCENARIO = """\
hours = 0.1
[pack]
chemistry = "nmc"
capacity_mah = 3000
soc_pct = [75, 85, 75, 75]
"""


@pytest.fixture(autouse=True)
def scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text(SCENARIO)


def row(output, heading):
    return next(line for line in output.splitlines() if line.startswith(heading)).removeprefix(heading).split()


def test_simulate_shows_an_active_boards_flows_and_no_limit_of_bleeding(tmp_path, capsys):
    assert main(["simulate", "mine.toml", "--board", "pico_bq76952_flyback", "--plot", "a.png"]) == 0
    output = capsys.readouterr().out
    assert row(output, "Flows with soc_qmax, in mAh drawn:")[0] == "2>pack"
    (lost_wh,) = row(output, "energy lost, Wh")
    assert float(lost_wh) == pytest.approx(0.076, abs=0.01)  # 0.76 W for a tenth of an hour
    assert (tmp_path / "a.png").exists()


def test_compare_runs_one_pack_on_several_boards(capsys):
    assert main(["compare", "mine.toml", "--jobs", "1", "--boards", "pico_ata6870,pico_ata6870_inductive"]) == 0
    output = capsys.readouterr().out
    assert ["ata6870", "inductive", "limit"] in [line.split() for line in output.splitlines()]
    bleeding_pct, inductive_pct, _ = map(float, row(output, "final imbalance, %"))
    assert inductive_pct < bleeding_pct - 1


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (["--boards", "pico_ata6870,nope"], "nope"),
        (["--boards", ""], "board"),
        (["--boards", "pico_ata6870", "--algorithms", "soc"], "--algorithms"),
        (["--boards", "a,b,c,d,e,f,g"], "limit is 6"),
    ],
)
def test_a_bad_list_of_boards_is_refused(options, named, capsys):
    assert main(["compare", "mine.toml", *options]) == 1
    assert named in capsys.readouterr().err
