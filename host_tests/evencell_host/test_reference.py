import re
from pathlib import Path

from evencell_host import reference
from packs import HandPack, bench_for

ROOT = Path(__file__).parents[2]


def test_the_generated_references_are_current():
    assert [page.name for page in reference.pages()] == ["console.md", "faults.md", "settings.md"]
    for page in reference.pages():
        assert page.read_text() == reference.refreshed(page.read_text()), "run: make generated"


def test_a_stale_table_is_replaced():
    assert "`cell_overvoltage`" in reference.refreshed("<!-- generated: faults -->\nold\n<!-- end -->")


def test_every_key_of_the_status_is_documented():
    with bench_for(HandPack([3700] * 4)) as bench:
        page = (ROOT / "docs/console.md").read_text()
        assert [key for key in bench.status() if f"`{key}`" not in page] == []


def test_every_link_in_the_manual_leads_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    links = [(page, target) for page in pages for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert [f"{page.name}: {target}" for page, target in links if not (page.parent / target).exists()] == []


def test_the_manuals_bench_example_runs(capsys):
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)
    exec(example, {})
    assert "faults     none" in capsys.readouterr().out
