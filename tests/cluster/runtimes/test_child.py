from contextlib import closing

from cluster.runtimes.child import Child, python_environment


def test_a_childs_last_words_are_the_whole_of_its_error(tmp_path, monkeypatch):
    message = "Version mismatch: The cluster has:\n    Ray: 2.52.0\nThis process has:\n    Ray: 2.61.0\n"
    (tmp_path / "doomed.py").write_text(f"print('noise')\nraise RuntimeError({message!r})")
    monkeypatch.syspath_prepend(tmp_path)
    with closing(Child("doomed", [], python_environment())) as child:
        assert child.answer() is None
        assert child.last_words() == f"RuntimeError: {' '.join(message.split())}"
