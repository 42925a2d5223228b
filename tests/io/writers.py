"""Write a table in each of the formats that `read_records` reads."""

import pyreadstat

from skpharmaco.io.formats import compression, csv_text, parquet, sas_stata_spss


def write_xport(table, path):
    pyreadstat.write_xport(table, str(path), file_format_version=8)


TYPED_WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "feather": lambda table, path: table.to_feather(path),
    "dta": lambda table, path: table.to_stata(path, write_index=False),
    "v118.dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "xpt": write_xport,
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
}
WRITERS = TYPED_WRITERS | {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "csv.gz": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "tsv": lambda table, path: table.to_csv(
        path, index=False, sep="\t", encoding="utf-16", date_format="%d%b%Y"
    ),
}


def use_small_chunks(monkeypatch):
    monkeypatch.setattr(compression, "BLOCK_BYTES", 300)
    monkeypatch.setattr(csv_text, "HEAD_BYTES", 100)
    monkeypatch.setattr(parquet, "CELLS_A_CHUNK", 20)
    monkeypatch.setattr(sas_stata_spss, "CELLS_A_CHUNK", 20)
