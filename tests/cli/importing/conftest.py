import tomllib

import pytest

from asyncdfo import ProblemError, evaluate, solve
from asyncdfo._cli.importing.command import draft, import_study, read_study
from asyncdfo._cli.problem_file.loader import ProblemFile


class Importer:
    """Each method takes the text of a study, which it saves beside the desk's other files."""

    def __init__(self, desk):
        self.desk = desk
        self.target = desk.folder / "problem.toml"

    def text(self, study):
        """What would be written, whether or not it loads."""
        files, _ = draft(read_study(self.desk.write("study", study)), self.target)
        return files[self.target]

    def tables(self, study):
        return tomllib.loads(self.text(study))

    def block(self, study):
        return self.tables(study)["blocks"]["model"]

    def loaded(self, study):
        import_study(self.desk.write("study", study), self.target)
        return ProblemFile(self.target)

    def evaluated(self, study, **values):
        return evaluate(self.loaded(study).problem, values)

    def solved(self, study):
        file = self.loaded(study)
        return solve(file.problem, **file.options)

    def refusal(self, study):
        path = self.desk.write("study", study)
        before = sorted(self.desk.folder.rglob("*"))
        with pytest.raises(ProblemError) as caught:
            import_study(path, self.target)
        assert sorted(self.desk.folder.rglob("*")) == before
        return str(caught.value).replace(f"{self.desk.folder}/", "")


@pytest.fixture
def importer(desk):
    return Importer(desk)
