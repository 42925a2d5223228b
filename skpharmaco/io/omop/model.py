"""Read the optional OMOP tables, and warn of those that are missing."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.exceptions import RecordError
from skpharmaco.io.omop import cdm_tables as cdm
from skpharmaco.io.omop.sources import OpenSource
from skpharmaco.messages import Label, Message, as_message, shorten


class Model:
    """An open `source`, less the `ignored` tables."""

    def __init__(self, source: OpenSource, ignored: Collection[str]) -> None:
        self.source, self.ignored = source, ignored
        self._absent: list[str] = []
        self._unread: dict[str, Message] = {}
        self._version = self._stated_version()

    def if_present(self, table: cdm.CdmTable, read: Callable[[], pa.Table]) -> pa.Table | None:
        """Return None for a table that is absent or ignored. An unreadable one is an error."""
        if table.name in (*self.ignored, *self._absent, *self._unread):
            return None
        try:
            return read()
        except cdm.MissingTableError:
            self._absent.append(table.name)
        except RecordError as error:
            remedy = f"To do without this table, pass ignore_tables=[{table.name!r}]."
            if table.name != cdm.VISIT_OCCURRENCE.name:
                raise RecordError(f"{error} {remedy}") from None
            # Most studies need no visits.
            template = "Visits were not read. {problem} {remedy}"
            problem = as_message(error)
            self._unread[table.name] = Message(template, problem=problem, remedy=Label(remedy))
        return None

    def deaths(self, person: pa.Table) -> pa.Table | None:
        """Return the dated deaths, from DEATH or else, as in version 6.0, from PERSON."""
        deaths = self.if_present(cdm.DEATH, lambda: self.source.read(cdm.DEATH))
        if deaths is not None:
            dates = pc.coalesce(deaths["date"], deaths["timestamp"])
            return deaths.drop_columns(["date", "timestamp"]).append_column("date", dates)
        dead = person.filter(person["death"].is_valid())
        if cdm.DEATH.name not in self._absent or len(dead) == 0:
            return None
        self._absent.remove(cdm.DEATH.name)
        self._version = "6.0, with the dates of death in PERSON, from which they were read"
        causes = pa.nulls(len(dead), pa.int64())
        return pa.table(
            {"person_id": dead["person_id"], "date": dead["death"], "concept_id": causes}
        )

    def with_visit_kinds(
        self, fetched: Mapping[str, pa.Table], origins: Sequence[tuple[cdm.CdmTable, list[int]]]
    ) -> dict[str, pa.Table]:
        """Give the records of each table the concept of their visit, in place of its id."""
        visit_ids = {
            n: rows["visit_id"] for n, rows in fetched.items() if "visit_id" in rows.column_names
        }
        linked = {n: ids.drop_null() for n, ids in visit_ids.items() if ids.null_count < len(ids)}
        visits = None
        if linked:
            wanted = np.unique(np.concatenate([ids.to_numpy() for ids in linked.values()]))
            origins = [origin for origin in origins if origin[0].name in linked]
            visits = self.if_present(
                cdm.VISIT_KINDS, lambda: self.source.read_visit_kinds(wanted, origins)
            )
        tables = dict(fetched)
        for name, ids in visit_ids.items():
            tables[name] = tables[name].drop_columns("visit_id")
            if visits is not None:
                kinds = visits["concept_id"].take(
                    pc.index_in(ids, visits["visit_id"], skip_nulls=True)
                )
                tables[name] = tables[name].append_column("visit_concept_id", kinds)
        return tables

    def notes(self) -> Iterator[Message]:
        if self._version:
            yield Message(
                "The model's version is {version}. read_omop is made for 5.3 and 5.4, so check "
                "the dates of records and of deaths.",
                version=Label(self._version),
            )
        if self._absent:
            deaths = " Without deaths, days after death may count as time at risk."
            yield Message(
                "These tables were not found, and were taken as absent: {tables}.{deaths} A "
                "database may hide a table that you have not been granted. If they do not exist, "
                "pass ignore_tables={names!r}.",
                tables=Label(shorten(self._absent)),
                deaths=Label(deaths * (cdm.DEATH.name in self._absent)),
                names=Label([*sorted(self.ignored), *self._absent]),
            )
        yield from self._unread.values()

    def _stated_version(self) -> str:
        """Return the version in CDM_SOURCE, if that can be read and is not one that we know."""
        with suppress(RecordError):
            for text in self.source.read(cdm.CDM_SOURCE)["version"].drop_null().to_pylist():
                number = re.search(r"(?<![\d.])[4-9](?:\.\d|(?!\d))", text)
                if number and number[0] not in ("5", "5.3", "5.4"):
                    return number[0]
        return ""
