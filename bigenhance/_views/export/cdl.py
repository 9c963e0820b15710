"""A run's step ``grade`` as the XML of an ASC CDL.

It is exact only if ``grade`` is the only step. Otherwise a notice names what is left out. A run
with no ``grade``, or with two for one frame, is refused.
"""

from collections.abc import Sequence
from xml.etree import ElementTree

from bigenhance._config.pipeline import Pipeline
from bigenhance._errors import InputError
from bigenhance._views.report.run import FinishedRun
from bigenhance.steps._grade import Cdl, Grade
from bigenhance.steps._shared.base import Step, restraint_of

_NAMESPACE = "urn:ASC:CDL:v1.2"


def check_graded(run: FinishedRun) -> None:
    if not any(isinstance(step, Grade) for step in run.pipeline.every_step):
        raise InputError(
            f"a CDL holds the step grade, but {run.output} was made without it; "
            "give -o a name that ends in .cube"
        )


def document(
    run: FinishedRun, shots: Sequence[Sequence[int]] | None, by_shot: bool
) -> tuple[str, list[str]]:
    """A collection if ``by_shot``, or else one correction; and what of the run that leaves out.

    ``shots`` has the numbers of each shot's frames, and is None for a run with one setting.
    """
    lists = [_steps_at(run.pipeline, shot[0]) for shot in shots or [[0]]]
    grades = [_only_grade(steps).cdl() for steps in lists]
    said = f"The grade of run {run.record['run_id']}"
    if by_shot:
        root = ElementTree.Element("ColorCorrectionCollection")
        ElementTree.SubElement(root, "Description").text = said
        for n, grade in enumerate(grades):
            frames = f"frames {shots[n][0]} to {shots[n][-1]}" if shots else "the whole image"
            root.append(_correction(grade, f"shot-{n + 1:04}", frames))
    elif len(set(grades)) == 1:
        root = _correction(grades[0], "grade", said)
    else:
        raise InputError(
            f"the shots of {run.output} have {len(set(grades)):,} grades, but a .cc holds one; "
            "give -o a name that ends in .ccc"
        )
    root.set("xmlns", _NAMESPACE)
    ElementTree.indent(root)
    text = ElementTree.tostring(root, "unicode")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n', _left_out(run, lists)


def _steps_at(pipeline: Pipeline, number: int) -> Sequence[Step]:
    steps, shots, *_ = pipeline.settings
    return next((own for first, last, own, _ in shots if first <= number <= last), steps)


def _only_grade(steps: Sequence[Step]) -> Grade:
    first, *others = [step for step in steps if isinstance(step, Grade)] or [Grade()]
    if others:
        raise InputError(
            f"the run has {len(others) + 1} grade steps in a row, which no one CDL can hold; "
            "give -o a .cube or a folder"
        )
    return first


def _left_out(run: FinishedRun, lists: Sequence[Sequence[Step]]) -> list[str]:
    names = []
    for step in (step for steps in lists for step in steps):
        keys = restraint_of(step).model_dump(exclude_defaults=True, exclude={"scope"})
        names += [f"grade.{key}" for key in keys] if isinstance(step, Grade) else [step.name]
    names += ["input.range"] * (run.pipeline.input.range is not None)
    return list(dict.fromkeys(names))


def _correction(grade: Cdl, name: str, description: str) -> ElementTree.Element:
    correction = ElementTree.Element("ColorCorrection", id=name)
    node = ElementTree.SubElement(correction, "SOPNode")
    ElementTree.SubElement(node, "Description").text = description
    for tag, numbers in zip(("Slope", "Offset", "Power"), grade[:3], strict=True):
        ElementTree.SubElement(node, tag).text = " ".join(map(repr, numbers))
    node = ElementTree.SubElement(correction, "SatNode")
    ElementTree.SubElement(node, "Saturation").text = repr(grade.saturation)
    return correction
