"""The Python example. Those with simulators are tested in tests/simulation."""

import runpy

from studies import EXAMPLES


def test_every_method_of_the_example_needs_fewer_rounds_on_more_workers(monkeypatch, capsys):
    example = runpy.run_path(str(EXAMPLES / "methods.py"))
    monkeypatch.setattr("sys.argv", ["methods.py", "--backend", "serial"])
    example["main"]()
    _, header, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    rounds = {name: (int(alone), int(side_by_side)) for name, alone, side_by_side in rows}
    assert header == ["Workers", "1", "16"]
    assert list(rounds) == ["GCDVSBI", "P-S-CDM", "DQMP", "shrinking_cloud"]
    assert all(alone > 2 * side_by_side for alone, side_by_side in rounds.values())
    on_processes = example["rounds_to_target"](example["shrinking_cloud"], 16, "processes")
    assert on_processes == rounds["shrinking_cloud"][1]
