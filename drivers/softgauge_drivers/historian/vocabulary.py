"""Words in titles and cells that hint at a column's meaning, in the form that `names.words` gives them.

They only spare the user a question: content and position decide which columns are examined.
"""

import re
from collections.abc import Iterable
from functools import lru_cache

from softgauge_drivers.historian.names import words


def terms(text: str) -> re.Pattern[str]:
    """A pattern for whole words, from a list in which * stands for any letters."""
    return re.compile(rf"(?:{'|'.join(text.split()).replace('*', '.*')})\d*")


def has(pattern: re.Pattern[str], found: Iterable[str]) -> bool:
    return any(map(pattern.fullmatch, found))


# Titles
QUALITY = terms(
    "*qualit* qual qlevel qstatus qc qflag confidence *kwaliteit *kvalit* calidad qualidade jakosc gute "
    "качество *质量 *品質 품질"
)
STATUS = terms("*status statuscode statut estado stato zustand etat dataintegrity статус *状态 *状態 상태")
FLAG = terms("flags? kennung kennzeichen")
TRUE_IS_GOOD = terms("good ok valid validity valide valido gultig* geldig healthy usable")
TRUE_IS_BAD = terms("bad invalid ungultig rejected excluded?")
TRUE_IS_UNCERTAIN = terms("questionable substituted uncertain suspect doubtful")
NEGATION = terms("not no non nicht")
FILLER = terms(r"data row record values? signals? sensors? opc ua da code is ip trend level detail \d")
UNIT = terms(
    "units? uom eu egu engunits? *einheit* unite unidad* unita eenheid enhet jednost* *единиц* 单位 単位 단위"
)
VALUE = terms("*value valuey val *wert valeur valore? waarde reading значение 值 値")
LABEL = terms(
    "comment* notes? remarks? *bemerkung* kommentar* remarque* observac* descri* beschreibung text message "
    "events? annotat* batch* lot charge run campaign recipe product grade phase step stage shift "
    "operator user analyst mode modus betriebsart alarms? sp setpoint sollwert cmd command true "
    "controller marker internal table "
    "year month week* day hour min minute"
)
"""Titles of columns that describe the operation, and not the measurement."""
EQUIPMENT = terms(
    "*point* location site source stream reactor reaktor reacteur tank vessel line train plant unit "
    "anlage asset device equipment machine *stelle ort lieu punto"
)
ACTUATOR = terms("*pump* pompe bomba *valve *ventil vanne motor fan blower heater stirrer agitator")

# Entries
_PLAINLY_GOOD = "good* gut bon bonne buen[oa] buon[oa] bo[ma] goed dobr[yae] хорош* 良好 好"
PLAINLY_GOOD = terms(_PLAINLY_GOOD)
GOOD = terms(_PLAINLY_GOOD + " ok okay io valid valide valid[oa] gultig geldig normal 正常 정상")
UNCERTAIN = terms(
    "uncertain* questionable substituted doubtful suspect unsicher ersatzwert incertain douteux inciert[oa] "
    "dudos[oa] incert[oa] onzeker"
)
BAD = terms(
    "bad* invalid* fault* fail* error err nok nio schlecht ungultig fehler gestort storung mauvais* defaut "
    "erreur mal[oa] cattiv[oa] errore ruim slecht fout zl[yae] плох* 坏 不良 异常 異常 불량"
)
TRUE = terms("true yes y t ja wahr oui vrai si")
FALSE = terms("false no n f nein falsch non faux")
PROCESS_STATE = terms(
    "on off open* close* run* stop* start* idle standby auto* man manual cas cascade remote local "
    "hand high low heat* cool* fill* drain* ein aus auf zu marche arret"
)
SUMMARY = (
    r"(?i)^(grand |sub)?(totals?|sum|summe|gesamt|average|avg|mean|mittelwert|min\w*|max\w*|count|std\w*)\W*$"
)


def names_quality(found: Iterable[str]) -> bool:
    """Whether any of these words of a title speaks of the quality of a value."""
    found = list(found)
    return any(
        has(each, found) for each in (QUALITY, STATUS, FLAG, TRUE_IS_GOOD, TRUE_IS_BAD, TRUE_IS_UNCERTAIN)
    )


def is_side_title(title: str) -> bool:
    """Whether a title speaks of a quality or a unit."""
    return names_quality(words(title)) or has(UNIT, words(title))


@lru_cache(maxsize=4096)
def first_word(entry: str) -> str:
    """The word that carries an entry's meaning, as in "Bad_CommFailure". Dots are dropped, as in "i.O."."""
    return next((word for word in words(entry.replace(".", "").casefold()) if not word.isdigit()), "")
