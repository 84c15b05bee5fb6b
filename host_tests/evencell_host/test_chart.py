from evencell_host.chart import Chart
from evencell_host.files.trace import Row


def row(second, current_ma=0, cells=1):
    return Row(0, second, current_ma, [3700] * cells, None, None, None, [], [])


def test_a_long_trace_is_thinned_without_losing_a_one_row_peak():
    chart = Chart()
    for second in range(20_001):
        chart.add(row(second, -50_000 * (second == 7777)))
    time_s, current_a = chart.series()[:2]
    assert len(time_s) <= 4000
    assert (time_s[0], time_s[-1]) == (0, 20_000)
    assert list(time_s) == sorted(time_s)
    assert current_a.min() == -50
    assert abs(time_s[current_a.argmin()] - 7777) < 20


def test_one_row_of_many_cells_can_be_drawn_under_any_title(tmp_path):
    chart = Chart()
    chart.add(row(0, cells=96))
    chart.save(tmp_path / "one.png", r"電池 $\frac$.csv")
    assert (tmp_path / "one.png").read_bytes().startswith(b"\x89PNG")
