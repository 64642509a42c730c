"""Reading one file so that every column is accounted for: used, left out and told, or the cause of a stop."""

from collections.abc import Collection, Iterator, Mapping

from softgauge_drivers.historian.cells import Advance
from softgauge_drivers.historian.extract import Extraction
from softgauge_drivers.historian.flag_evidence import FlagEvidence
from softgauge_drivers.historian.keys import refuse_keys
from softgauge_drivers.historian.layouts import find_layout
from softgauge_drivers.historian.names import find, words
from softgauge_drivers.historian.pieces import Piece
from softgauge_drivers.historian.quality import word_meaning
from softgauge_drivers.historian.roles import DeclaredRoles, Roles, long_roles, wide_roles
from softgauge_drivers.historian.series import Verdicts
from softgauge_drivers.historian.signs import may_flag_rows
from softgauge_drivers.historian.survey import Survey
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.vocabulary import names_quality
from softgauge_drivers.historian.wording import argument, counted, listed, quoted
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality


class FileReading:
    """The pieces in one file.

    The roles of the columns are chosen from the first rows. If the whole file then shows other roles, as when
    the first bad flag comes late, it is read again. So a clean file is read once.
    """

    def __init__(self, table: Table, names: Collection[str] | None, numbered_tags: Mapping[str, str]) -> None:
        self.table = table
        self.names = names
        self.numbered_tags = numbered_tags
        self.layout = layout = find_layout(table, names)
        self.titles = [tag.title for tag in layout.tags]
        self._declared = DeclaredRoles(table)
        read = [channel.column for channel in layout.channels.values()]
        self._wanted = None if names is None and layout.tag_column is None else read
        tag = [] if layout.tag_column is None else [layout.tag_column]
        self._placed = {*layout.time_columns, *tag, *(self._wanted or ())}
        self._survey = Survey(table, self._placed)
        if table.titled("tagindex") is not None and tag and not numbered_tags:
            table.notes.append("its tags are numbered; add the (Tagname) file to have their names")

    def run(self, verdicts: Verdicts, required: Collection[str], advance: Advance | None) -> dict[str, Piece]:
        """The pieces by the name that was asked for. Those `required` must be numbers; others may be text."""
        if not self.layout.channels:
            return {}
        extraction = self._extraction(self._roles(), verdicts)
        self._survey.restart()
        needed = {*self._placed, *self._survey, *(each.column for each in self.layout.channels.values())}
        needed |= self._declared.columns.keys()
        for block in self.table.blocks(advance, needed):
            self._survey.add(block)
            extraction.add(block)
        if (roles := self._roles()) != extraction.roles:
            extraction = self._extraction(roles, verdicts)
            for block in self.table.blocks(needed=needed):
                extraction.add(block)
        pieces = extraction.pieces
        if self.layout.tag_column is None:
            own_roles = {name: roles[self.layout.channels[name].column] for name in pieces}
        else:
            self.titles = list(extraction.tags)
            if self.names is not None:
                found = {name: find(name, pieces, self.table.path) for name in self.names}
                tags = list(pieces)
                pieces = {name: pieces[tags[index]] for name, index in found.items() if index is not None}
            own_roles = dict.fromkeys(pieces, *roles.values())
        applied = {column for each in own_roles.values() for column in each.applied}
        if not self.table.is_export:
            refuse_keys(extraction, self._survey, applied)
            self._refuse_unclear(pieces, own_roles)
            self._refuse_flags(extraction, applied)
        self.table.notes[:0] = [
            self._summary(extraction),
            *self._column_notes(own_roles),
            *self._flaws(pieces, verdicts, required),
        ]
        return pieces

    def _roles(self) -> dict[int, Roles]:
        layout = self.layout
        if surplus := [column for column in self._declared.qualities if column not in self._survey]:
            raise InputError(
                f"{self.table.path}: {self.table.label(surplus[0])} cannot be a --quality-column: it "
                "is read as something else, or has too many different entries"
            )
        if layout.tag_column is not None:
            return {layout.channels[""].column: long_roles(self.table, self._survey, self._declared)}
        return wide_roles(self.table, self._survey, self._declared, self._wanted, layout.time_columns)

    def _extraction(self, roles: dict[int, Roles], verdicts: Verdicts) -> Extraction:
        sides = {column for each in roles.values() for column in each.applied}
        channels = {name: each for name, each in self.layout.channels.items() if each.column not in sides}
        layout = self.layout._replace(channels=channels)
        evidence = FlagEvidence(self._survey)
        return Extraction(self.table, layout, roles, self.names, verdicts, self.numbered_tags, evidence)

    def _refuse_flags(self, extraction: Extraction, applied: Collection[int]) -> None:
        for column, entries in self._survey.items():
            if column in applied or not may_flag_rows(words(self.table.titles[column]), entries):
                continue
            for name, piece in extraction.pieces.items():
                if extraction.flag_evidence.marks(column, name):
                    sign = f", changes just where {quoted(piece.title)} jumps or has gaps"
                    raise InputError(self._question(column, entries.counts, sign))

    def _refuse_unclear(self, pieces: Mapping[str, Piece], roles: Mapping[str, Roles]) -> None:
        table = self.table
        for name, piece in pieces.items():
            piece.possible_units = {
                table.name(i): piece.entries[i] - {""} for i in roles[name].possible_units
            }
            if table.settings.ignore_units:
                piece.possible_units = {}
            for column in roles[name].unclear:
                entries = piece.entries[column]
                if names_quality(words(table.titles[column])):  # one tag may be bad throughout
                    entries = set().union(*(each.entries[column] for each in pieces.values()))
                if len(entries) > 1 or any(word_meaning(entry) is Quality.BAD for entry in entries):
                    raise InputError(self._question(column, entries))

    def _question(self, column: int, found: Collection[str], sign: str = "") -> str:
        table = self.table
        name = argument(table.name(column))
        counts = self._survey[column].counts
        entries = sorted(found, key=lambda entry: (-counts[entry], entry))
        start = f"{table.path}: {table.label(column)} holds {listed(entries)}"
        if column in self._declared.qualities:
            return f"{start}, and it is not clear which are good. List those with --good-quality"
        is_long = self.layout.tag_column is not None
        return (
            f"{start}{sign}, and may mark bad values or separate records. If it is a quality, give "
            f"--quality-column {name}"
            + ("" if is_long else f" (or COLUMN={name} if it speaks of one column)")
            + (
                ""
                if all(map(word_meaning, filter(None, entries)))
                else " and list the good entries with --good-quality"
            )
            + f". To use only some rows, give --where {argument(f'{table.name(column)}={entries[0]}')}"
            + f". If it says nothing about the values, give --ignore-columns {name}"
        )

    def _summary(self, extraction: Extraction) -> str:
        parts = [self.table.description, counted(extraction.rows, "row")]
        parts += ["one value a row"] * (self.layout.tag_column is not None)
        parts += ["decimal comma"] * extraction.numbers.decimal_comma
        parts += [channel.time.description for channel in self.layout.channels.values()][:1]
        return ", ".join(parts)

    def _column_notes(self, roles: Mapping[str, Roles]) -> Iterator[str]:
        table = self.table
        qualities = dict.fromkeys(quality for each in roles.values() for quality in each.qualities)
        if any(quality.scheme == "listed" for quality in qualities):
            table.options_used.add("good_quality")
        for scheme in dict.fromkeys(quality.scheme for quality in qualities):
            alike = [quality for quality in qualities if quality.scheme == scheme]
            is_shared = (
                self.layout.tag_column is None
                and len(roles) > 1
                and all(alike[0] in each.qualities for each in roles.values())
            )
            whose = " of whole rows" if is_shared else ""
            how = "" if scheme in ("words", "listed") else f" ({scheme})"
            yield f"the quality{whose} is read from {listed(table.name(each.column) for each in alike)}{how}"
        if units := dict.fromkeys(each.units[0] for each in roles.values() if each.units):
            yield f"units are read from {listed(map(table.name, units))}"
        used = {*self._placed, *units, *(each.column for each in qualities)}
        used |= {each.column for each in table.conditions}
        used |= {each.column for each in self.layout.channels.values()}
        unused = [i for i, title in enumerate(table.titles) if i not in used and (title or table.sample(i))]
        # Columns with two or three entries come first, since one of them may be a flag.
        flags = [i for i in unused if i in self._survey and 1 < len(self._survey[i].counts) <= 3]
        if unused and not table.is_export:
            hint = "; if one marks bad rows, give --quality-column" if flags else ""
            yield f"not used: {listed(map(table.name, dict.fromkeys(flags + unused)))}{hint}"

    def _flaws(
        self, pieces: Mapping[str, Piece], verdicts: Verdicts, required: Collection[str]
    ) -> Iterator[str]:
        for name, piece in pieces.items():
            flawed = piece.flaws.total()
            if piece.garbled and flawed > piece.spool.size / 2 and name in required:
                line, text = piece.garbled
                raise InputError(
                    f"{self.table.place(line)}: {quoted(text)} in {quoted(piece.title)} is not a "
                    "number, like most of that column. A cell holds a number, and perhaps a known unit"
                )
            if flawed:
                common = [quoted(verdicts[code].reason or "") for code, _ in piece.flaws.most_common(3)]
                example = f"; line {piece.garbled[0]} has {quoted(piece.garbled[1])}" if piece.garbled else ""
                yield f"{piece.title}: {counted(flawed, 'value')} not good ({', '.join(common)}{example})"
