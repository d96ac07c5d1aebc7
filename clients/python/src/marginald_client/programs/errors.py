"""The ways in which an outside simulator goes wrong."""


class SetupError(ValueError):
    """The files or the command are such that no run can succeed. The message gives the remedy."""


class OutputError(Exception):
    """What a run wrote cannot be read. The message continues "The program ..."."""


class RunError(Exception):
    """One run failed.

    `report` has its command, folder, exit status and output, for a person to read. `folder` is
    where its files were kept, if they were.
    """

    def __init__(self, message: str, report: str = "", folder: str | None = None) -> None:
        super().__init__(message, report, folder)
        self.report, self.folder = report, folder
        self.__notes__ = [report] if report else []

    def __str__(self) -> str:
        return str(self.args[0])
