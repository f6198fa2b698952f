from types import SimpleNamespace

from paropt.system import process_tree


def test_on_windows_an_orphan_is_not_taken_for_the_child_of_a_younger_process(monkeypatch):
    def entry(pid, parent, born, environment=()):
        process = SimpleNamespace(pid=pid, create_time=lambda: born)
        return process_tree._Entry(process, parent, pid, environment)

    monkeypatch.setattr(process_tree, "os", SimpleNamespace(name="nt"))
    table = [
        entry(8, 1, 100, {"MARK": "1"}),
        entry(12, 8, 101),
        entry(16, 8, 50),
        entry(20, 16, 102),
    ]
    sessions = set()
    assert [member.pid for member in process_tree._members(table, "MARK", sessions)] == [8, 12]
    assert not sessions  # the ids of the dead may go to strangers before the next look
