"""The means of the speed tables."""

from benchmarks.speed.report import Race, summary
from benchmarks.speed.timing import Timing


def race(name, ratio, reached=True):
    return Race(name, Timing(1.0, 0.0), {"peer": Timing(ratio, 0.0, reached)})


def test_a_mean_leaves_out_a_stalled_peer_and_an_outlying_win_but_no_loss():
    usual = [race("a", 2.0), race("b", 4.0), race("c", 8.0), race("loss", 1 / 64)]
    text = summary([*usual, race("outlier", 3000.0), race("stalled", 50.0, reached=False)])
    assert "Ratio: **1** in geometric mean, 0.0156 at least. Left out as an outlier: outlier. " in text
    assert "| outlier | 1,000 | 3,000,000 | 3e+03 |" in text and "peer missed" in text
