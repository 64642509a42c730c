"""Laboratory exports give the same samples as the plain file, or stop at the column that is not clear."""

import pytest

from softgauge_drivers.historian.samples import read_samples
from softgauge_drivers.historian.settings import DataSettings
from softgauge_drivers.historian.time_form import TimeForm
from softgauge_estimators.errors import InputError

RESULTS = [(1120.5, 5.5), (1131.25, 4.5), (1140.75, 5.5)]
MIDNIGHT = 1709596800
EXPECTED = [(MIDNIGHT + 3600 * i + 1800, MIDNIGHT + 3600 * i, *each) for i, each in enumerate(RESULTS, 1)]
OWN = "taken_at,reported_at,variable,value,sd"
ROW = "{t},{r},c_a,{v},{s}"
WRONG = "2024-03-05 04:00,2024-03-05 04:30,c_a,1200,5"


def table(header, row, *more):
    rows = (
        row.format(
            i=i,
            t=f"2024-03-05 0{i}:00",
            r=f"2024-03-05 0{i}:30",
            v=v,
            s=s,
            kv=v / 1000,
            ks=s / 1000,
            percent=100 * s / v,
        )
        for i, (v, s) in enumerate(RESULTS, 1)
    )
    return "\n".join([header, *rows, *more]) + "\n"


@pytest.fixture
def samples(tmp_path):
    def run(text, **settings):
        (tmp_path / "lab.csv").write_text(text)
        units = {"c_a": "mol/m^3", "c_b": "mol/m^3"}
        found, notes = read_samples(
            tmp_path / "lab.csv", units, TimeForm("stamp", True), DataSettings(**settings)
        )
        rounded = [
            (at, each.taken_at, round(each.value, 6), each.sd and round(each.sd, 6)) for at, each, _ in found
        ]
        return rounded, "\n".join(notes)

    return run


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (table(OWN + ",status", ROW + ",Approved", WRONG + ",Rejected"), "line 5: it has 'Rejected'"),
        (table(OWN + ",xy", ROW + ",freigegeben", WRONG + ",verworfen"), "line 5: it has 'verworfen'"),
        (table(OWN + ",xy", ROW + ",=", WRONG + ",<"), "line 5: it has '<'"),
        (table(OWN + ",valid", ROW + ",1", WRONG + ",0"), "line 5"),
        (table(OWN + ",Approved", ROW + ",Y", WRONG + ",N"), "line 5"),
        (table(OWN + ",cancelled", ROW + ",false", WRONG + ",true"), "line 5"),
        (table(OWN, ROW, WRONG.replace("c_a", "pH"), "Total,,,3392.5,"), "no variable of the model (pH)"),
        (table(OWN + ",status", ROW + ",approved", WRONG + ",Not approved"), "line 5"),
        (table(OWN.replace("sd", "RSD%"), "{t},{r},c_a,{v},{percent}"), "sd from 'RSD%'"),
        (table(OWN, ROW, "Total c_a,,c_a,3392.5,"), "a summary"),
        (table(OWN, ROW, ",,Mean,1130.8,"), "a summary"),
        (table(OWN + ",Maß", "{t},{r},c_a,{kv},{ks},mol/L"), "unit from 'Maß'"),
        (table(OWN, "{t},{r},c_a,{kv} mol/L,{ks}"), "3 samples"),
        (table(OWN, "{t},{r},C_A (mol/L),{kv},{ks}"), "3 samples"),
        (
            table("b,a,Analyyti,Tulos,Std Dev", "{r},{t},c_a,{v},{s}"),
            "taken_at from 'a', reported_at from 'b'",
        ),
        (
            table(
                "Sample ID,Sample Point,Sampled Date,Received,Date "
                "Authorised,Analysis,Component,Result,SD,Analyst",
                "24-{i},R101,{t},2024-03-05 0{i}:10,{r},Titration,c_a,{v},{s},AB",
            ),
            "not used: Sample ID, Sample Point, Received, Analysis, Analyst",
        ),
        (
            table("Sample date,Sample time,Reported,Test,Value,sd", "2024-03-05,0{i}:00,{r},c_a,{v},{s}"),
            "3 samples",
        ),
        (
            table(
                "Sampled,Reported,pH,pH sd,c_a [mol/L],c_a sd,c_a flag,c_b",
                "{t},{r},7.1,0.1,{kv},{ks},,",
                "2024-03-05 04:00,2024-03-05 04:30,7.2,0.1,1.2,0.005,>,",
            ),
            "not used: pH, pH sd",
        ),
        (
            table("taken_at,reported_at,c_a,sd,unit,pH,sd,unit", "{t},{r},{kv},{ks},mol/L,7.1,0.1,-"),
            "3 samples",
        ),
    ],
)
def test_exports(samples, text, told):
    found, notes = samples(text)
    assert found == EXPECTED
    assert told in notes


@pytest.mark.parametrize(
    ("text", "column", "settings"),
    [
        (table(OWN + ",Status", ROW + ",A", WRONG + ",X"), "Status", {"good_quality": ["A"]}),
        (
            table(OWN + ",status", ROW + ",approved", WRONG + ",pending"),
            "status",
            {"where": "status=approved"},
        ),
        (table(OWN + ",tila", ROW + ",hyväksytty", WRONG + ",hylätty"), "tila", {"where": "tila!=hylätty"}),
        (table(OWN + ",xy", ROW + ",R101", WRONG + ",R102"), "xy", {"where": "xy=R101"}),
        (
            table(OWN + ",Sample type", ROW + ",routine", WRONG + ",blank"),
            "Sample type",
            {"where": "sample_type=routine"},
        ),
        (table(OWN + ",xy", ROW + ",1", WRONG + ",2"), "xy", {"where": "xy=1"}),
        (table(OWN + ",note", ROW + ",", WRONG + ",was rejected"), "note", {"where": "note="}),
        (table(OWN.replace("sd", "hajonta"), ROW), "hajonta", {"sample_columns": "sd=hajonta"}),
        (table(OWN + ",xy", "{t},{r},c_a,{kv},{ks},M"), "xy", {"sample_columns": "unit=xy"}),
        (table(OWN, ROW.replace("c_a", "Acid")), "Acid", {"sample_columns": "c_a=Acid"}),
        (
            table("taken_at,a,b,variable,value,sd", "{t},{t}," + ROW[4:]),
            "b",
            {"sample_columns": "reported_at=b"},
        ),
    ],
)
def test_what_is_not_clear_is_named_and_an_option_settles_it(samples, text, column, settings):
    with pytest.raises(InputError, match=f"'{column}'.*--{next(iter(settings)).replace('_', '-')}"):
        samples(text)
    assert samples(text, **settings)[0] == EXPECTED
