"""The work of `learn`, from the files to the files."""

from pathlib import Path
from typing import NamedTuple

from softgauge.config import load_config
from softgauge.tools.learn.document import configuration, existing_text
from softgauge.tools.learn.reading import LoadedHistory, read_history
from softgauge.tools.learn.request import LearningRequest
from softgauge.tools.progress import Progress
from softgauge.tools.replay.runs import find_runs
from softgauge_drivers.files import check_output, write_whole
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.errors import InputError
from softgauge_estimators.learning.assessment import Assessment, assess
from softgauge_estimators.learning.fitting import fit
from softgauge_estimators.learning.screening import Screened, screen
from softgauge_estimators.learning.stored import LearnedModel, read_learned


class Study(NamedTuple):
    request: LearningRequest
    reading: LoadedHistory
    screened: Screened
    learned: LearnedModel
    assessment: Assessment | None
    notes: list[str]


def learn(request: LearningRequest, settings: DataSettings, progress: Progress) -> Study:
    """Writes the model and its configuration."""
    runs = find_runs(request.data, samples=[str(each) for each in request.samples])
    paths = [path for run in runs for path in run.paths]
    _check_outputs(request, [*paths, *request.samples])
    text = existing_text(request)
    reading = read_history(request, paths, settings, progress)
    progress("learning", 0)
    screened = screen(reading.history, trusted=bool(request.inputs), keep_shutdowns=request.keep_shutdowns)
    learned = fit(screened)
    progress("learning", 0.5)
    assessment = assess(screened)
    notes = [*reading.notes, *screened.notes]
    text = configuration(text, request, learned, reading.settings, notes)
    write_whole(request.model_file, learned.text())
    write_whole(request.out, text)
    try:
        load_config(request.out)
    except InputError as error:
        notes.append(f"the configuration needs a change for the new model: {error}")
    return Study(request, reading, screened, learned, assessment, notes)


def _check_outputs(request: LearningRequest, inputs: list[Path]) -> None:
    outputs = [request.out, request.model_file, *filter(None, [request.report])]
    if len({each.resolve() for each in outputs}) < len(outputs):
        raise InputError("--out, the .json model beside it and --report must be different files")
    for path in outputs:
        check_output(path, inputs)
    if request.model_file.is_file():
        try:
            read_learned(request.model_file)
        except InputError as error:
            raise InputError(f"the model would replace another file: {error}. Choose another --out") from None
