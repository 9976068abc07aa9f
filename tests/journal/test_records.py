import json

from asyncdfo import Reading
from asyncdfo._journal import records
from asyncdfo.events import CallFinished


def test_a_reading_keeps_its_units():
    outputs, units = {"v": 980.0, "n": 2.0}, {"v": "mV", "n": ""}
    call = CallFinished(
        block="amp", number=1, inputs={}, outputs=outputs, error=None, attempt=0, started=0, time=1
    )
    line = records.encode(records.from_call(0, call, {}, Reading(outputs, units=units)))
    assert records.to_outcome(json.loads(line), records.Outline({}, {"amp": []}, [])).units == units
