"""Which draw of each fit goes with which draw of the others, in one model of states or in several."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...models.cure import last_time
from ...results import Mixture, Part, Record, evenly_spaced, paired
from ...runtime import digest, random_stream
from .. import sample_survivals
from ._course import CURVES, Course, Partition
from ._same_patients import SamePatients, same_patients

_LATE = 3  # times the follow-up. Survival then ranks the tails of an average's models.
_ONE_FIT = "The two curves come from one fit, and share its draws."


class InStep(NamedTuple):
    """The draws of one model's parts. The part that gives the rows comes first."""

    mixtures: dict[Part, Mixture]
    fit_numbers: dict[Part, int]  # parts from one fit have one number, in all the models
    reading: str  # for partitioned survival, how the two fits' patients were matched


def identity_of(mixture: Mixture) -> str:
    """It is the same for the draws of one fit or average, also once that has been saved and loaded."""
    return digest([mixture.order, *(part.draws for part in mixture.parts)]) + mixture.parts[0].problem.fingerprint()


def _lead_first(mixtures: Mapping[Part, Mixture], course: Course) -> dict[Part, Mixture]:
    """The rows are those of a way out of the first state, and if possible of one that has episodes."""
    firsts = (part for part in mixtures if not course.is_later(part))
    lead = max(firsts, key=lambda own: bool(mixtures[own].parts[0].problem.table.episodes))
    return {lead: mixtures[lead], **mixtures}


def _shuffled(fits: Mapping[int, Mixture]) -> dict[int, Mixture]:
    """Equally many draws of each fit, and independent ones. Those from one seed are not, until they are shuffled."""
    shape = min((mixture.shape for mixture in fits.values()), key=math.prod)
    found, count = {}, math.prod(shape)
    for number, (parts, order, _) in fits.items():
        order = random_stream(0, number).permutation(order) if number else order
        found[number] = Mixture(parts, evenly_spaced(order, count), shape)
    return found


def _late_survival(record: Record) -> float:
    return float(sample_survivals(record, [_LATE * last_time(record.problem)]).mean())


def _in_pairs(fits: Mapping[int, Mixture], pairs: Mapping[tuple[int, int], SamePatients]) -> dict[int, Mixture]:
    """The same draws, reordered so that each pair of fits of the same patients errs together.

    A fit that is in several pairs keeps the order that it got in the first, and its other partners follow it.
    """
    found, settled = dict(fits), set[int]()
    waiting = {pair: same.patients for pair, same in pairs.items() if same.patients}
    while waiting:
        first, second = pair = next((own for own in waiting if settled.intersection(own)), next(iter(waiting)))
        patients = waiting.pop(pair)
        if second not in settled:
            found[second] = paired(found[first], found[second], patients, _late_survival)
        elif first not in settled:
            found[first] = paired(found[second], found[first], patients[::-1], _late_survival)
        settled.update(pair)
    return found


def in_step(models: Sequence[tuple[Mapping[Part, Mixture], Course]]) -> list[InStep]:
    """The draws of every part of every model, such that draw i of them all is one state of the world.

    A fit has the same draw wherever it stands. The two fits of partitioned survival are paired, if they have the same
    patients. All other fits are independent.
    """
    mixtures = [_lead_first(*model) for model in models]
    places = [(model, part) for model, own in enumerate(mixtures) for part in own]
    numbers: list[dict[Part, int]] = [{} for _ in models]
    known, fits = dict[str, int](), dict[int, Mixture]()
    for place, (model, part) in enumerate(places):
        number = numbers[model][part] = known.setdefault(identity_of(mixtures[model][part]), place)
        fits.setdefault(number, mixtures[model][part])

    pairs, readings = dict[tuple[int, int], SamePatients](), []
    for own, (_, course) in zip(numbers, models, strict=True):
        if not isinstance(course, Partition):
            readings.append("")
            continue
        free, overall = pair = own[CURVES[0]], own[CURVES[1]]
        if free == overall:
            pairs[pair] = SamePatients(None, _ONE_FIT)
        elif pair not in pairs:
            pairs[pair] = same_patients(fits[free].parts[0].problem, fits[overall].parts[0].problem)
        readings.append(pairs[pair].reading)

    fits = _in_pairs(_shuffled(fits), pairs)
    return [
        InStep({part: fits[number]._replace(parts=given[part].parts) for part, number in own.items()}, own, reading)
        for given, own, reading in zip(mixtures, numbers, readings, strict=True)
    ]
