"""Finding which columns of a table hold prices, and which asset each column belongs to."""

import re
from itertools import accumulate
from pathlib import PurePath

from jaxscore.io.tables.names import folded
from jaxscore.io.tables.numbers import is_missing, is_numeric
from jaxscore.io.tables.table import Table

# Headings in order of preference: the adjusted close, the close, and words that may mean either.
_CLOSES = (
    "adjclose adjustedclose closeadj closeadjusted adjusted adjclosingprice adjustedclosingprice "
    "adjprice adjustedprice bereinigterschlusskurs adjschluss adjschlusskurs clotureajustee "
    "coursdeclotureajuste cierreajustado cierreajus chiusuraaggiustata fechamentoajustado",
    "prc prccd prccm close closelast closeprice closingprice pxlast schluss schlusskurs "
    "cloture fermeture "
    "coursdecloture cierre chiusura fechamento slot slotkoers zamkniecie закрытие 終値 收盘 收盘价",
    "price last lastprice zuletzt kurs preis dernier cours prix ultimo precio prezzo preco koers "
    "ostatnio cena цена value nav",
)
_RETURNS = ("return returns logreturn logreturns ret rendite rendement",)
_OTHER_FIELDS = {
    "open", "high", "low", "volume", "vol", "change", "eroffnung", "eroffnungskurs", "erster",
    "hoch", "tief", "volumen", "umsatz", "ouverture", "ouv", "plushaut", "plusbas", "haut",
    "bas", "apertura", "maximo", "minimo", "massimo", "abertura", "maxima", "minima",
    "otwarcie", "najwyzszy", "najnizszy", "wolumen", "hoog", "laag", "открытие", "始値", "开盘",
}  # fmt: skip
_SIZES = re.compile(r".*(volume|marketcap|mktcap|capitali[sz]ation|turnover|sharesoutstanding).*")
_CODES = {"permno", "gvkey", "secid"}  # headings of identifiers that are numbers
_TICKERS = {"tic", "ticker", "symbol", "symbole", "asset", "stock", "isin", "ric", "name"}
_ASSET_AND_FIELD = re.compile(r"(.+?)[._ ]((?:adj\w*[._ ])?\w+)", re.I)  # such as ACME.Close
_ROW_NUMBERS = re.compile(r"(unnamed\d*|index|row|no|nr|id)?")


def ticker_column(table: Table) -> int | None:
    """Return the column that names each row's asset, or None if there is none."""
    words = [*map(folded, table.names)]
    named = (j for j, word in enumerate(words) if word in _TICKERS and not is_numeric(table, j))
    return next(named, next((j for j, word in enumerate(words) if word in _CODES), None))


def price_columns(
    table: Table, skipped: set[int | None], returns: bool, *, alone: bool = False
) -> dict[str, int]:
    """Return the column of prices for each asset, keyed by the asset's name.

    The columns in `skipped` are ignored. With `returns`, a column of returns is preferred to the
    prices. Pass `alone` if the columns are known to be the fields of one asset, such as its open
    and close. A single asset that the table does not name is named after the file.
    """
    columns = [j for j in range(len(table.names)) if j not in skipped]
    preferred = (*_RETURNS, *_CLOSES) if returns else _CLOSES
    ranks = {word: rank for rank, words in enumerate(preferred) for word in words.split()}
    labels = _labels(table, columns, ranks, alone)
    if labels is None:
        return _one_column_per_asset(table, columns)
    best: dict[str, tuple[int, int]] = {}
    for column, (asset, field) in labels.items():
        rank = ranks.get(_word(field))
        if rank is not None and _has_values(table, column):
            if asset in best and best[asset][0] == rank:
                names = f"{labels[best[asset][1]][1]!r} and {field!r}"
                raise table.error(f"both {names} may be the price; remove one")
            best[asset] = min(best.get(asset, (rank, column)), (rank, column))
    taken = ", ".join(dict.fromkeys(repr(labels[column][1]) for _, column in best.values()))
    if best:
        table.notices.append(f"{table.source}: took the column {taken} for {', '.join(best)}.")
    return {asset: column for asset, (_, column) in best.items()}


def _has_values(table: Table, column: int) -> bool:
    return column in table.parsed or any(not is_missing(cell) for cell in table.text(column))


def _or_previous(previous: str, name: str) -> str:
    return name or previous


def _assets_above(
    table: Table, columns: list[int], fields: list[str], alone: bool
) -> list[str] | None:
    """Return the asset of each column from another header row, or None if no row gives it.

    A name also applies to the blank headings that follow it.
    """
    others = [row for row in table.headers if row is not fields]
    for row in sorted(others, key=lambda row: folded(row[0]) not in ("ticker", "symbols")):
        names = list(accumulate(row, _or_previous))
        if folded(row[0]) in ("ticker", "symbols"):
            return names
        pairs, repeats = {(names[j], fields[j]) for j in columns}, len({fields[j] for j in columns})
        tells_apart = len(pairs) == len(columns) and all(names[j] for j in columns)
        is_needed = repeats < len(columns) or (alone and len({names[j] for j in columns}) == 1)
        if tells_apart and is_needed:
            return names
    return None


def _word(field: str) -> str:
    """Return a folded heading without its unit, so that "Close (USD)" gives "close"."""
    return folded(re.sub(r"\(.*\)|\[.*\]", "", field))


def _labels(
    table: Table, columns: list[int], ranks: dict[str, int], alone: bool
) -> dict[int, tuple[str, str]] | None:
    """Return the asset and the field of each column, or None if each column is its own asset."""
    with_fields = (row for row in table.headers if any(_word(row[j]) in ranks for j in columns))
    fields = next(with_fields, None)
    if fields is not None and (tickers := _assets_above(table, columns, fields, alone)):
        return {j: (tickers[j], fields[j]) for j in columns}
    named = [j for j in columns if not _ROW_NUMBERS.fullmatch(folded(table.names[j]))]
    words = {_word(table.names[j]) for j in named}
    if words & ranks.keys() and (
        alone
        or words & _OTHER_FIELDS
        or any(map(_SIZES.fullmatch, words))
        or not any(_word(table.names[j]) not in ranks and is_numeric(table, j) for j in named)
    ):
        name = re.sub(r"(\.(csv|tsv|txt|xlsx|gz))+$", "", PurePath(table.source).name, flags=re.I)
        return {j: (name, table.names[j]) for j in named}
    joined = ((j, _ASSET_AND_FIELD.fullmatch(table.names[j])) for j in named)
    parts = {j: (found[1], found[2]) for j, found in joined if found}
    fields_seen = {_word(field) for _, field in parts.values()}
    beside = fields_seen & _OTHER_FIELDS or any(map(_SIZES.fullmatch, words))
    if len(parts) == len(named) and fields_seen & ranks.keys() and beside:
        return parts
    if len(words & _OTHER_FIELDS) > 2:
        raise table.error(f"none of {', '.join(table.names)} is known as the close; name it Close")
    return None


def _one_column_per_asset(table: Table, columns: list[int]) -> dict[str, int]:
    """Return the columns of a table with one column per asset, leaving out those without prices."""
    assets: dict[str, int] = {}
    for column in columns:
        name = table.names[column]
        if _ROW_NUMBERS.fullmatch(folded(name)) and _counts_rows(table, column):
            continue
        if _SIZES.fullmatch(folded(name)):
            table.notices.append(f"{table.source}: skipped {name!r}, which is not a price.")
        elif not is_numeric(table, column):
            table.notices.append(f"{table.source}: skipped {name!r}, which holds no numbers.")
        elif not name:
            raise table.error(f"column {column + 1} has numbers but no heading; name it", 0)
        elif assets.setdefault(name, column) != column:
            raise table.error(f"two columns are named {name!r}; rename one")
    return assets


def _counts_rows(table: Table, column: int) -> bool:
    """Return whether the column holds whole numbers that are nearly all distinct."""
    cells = table.text(column).tolist()
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) > 0.9 * len(cells)
