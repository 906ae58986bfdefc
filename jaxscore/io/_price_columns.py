"""Which columns of a download hold prices, and of what."""

import re
from itertools import accumulate
from pathlib import PurePath

from jaxscore.io._names import folded
from jaxscore.io._numbers import is_missing, is_numeric
from jaxscore.io._table import Table

# Best first: the adjusted close, the close, then words that may mean either.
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
_BESIDE_THE_CLOSE = {
    "open", "high", "low", "volume", "vol", "change", "eroffnung", "eroffnungskurs", "erster",
    "hoch", "tief", "volumen", "umsatz", "ouverture", "ouv", "plushaut", "plusbas", "haut",
    "bas", "apertura", "maximo", "minimo", "massimo", "abertura", "maxima", "minima",
    "otwarcie", "najwyzszy", "najnizszy", "wolumen", "hoog", "laag", "открытие", "始値", "开盘",
}  # fmt: skip
_SIZES = re.compile(r".*(volume|marketcap|mktcap|capitali[sz]ation|turnover|sharesoutstanding).*")
_CODES = frozenset(["permno", "gvkey", "secid"])  # tickers that are numbers
_TICKERS = frozenset(
    ["tic", "ticker", "symbol", "symbole", "asset", "stock", "isin", "ric", "name"]
)
_ROW_NUMBERS = re.compile(r"(unnamed\d*|index|row|no|nr|id)?")


def ticker_column(table: Table) -> int | None:
    words = [*map(folded, table.names)]
    named = (j for j, word in enumerate(words) if word in _TICKERS and not is_numeric(table, j))
    return next(named, next((j for j, word in enumerate(words) if word in _CODES), None))


def price_columns(
    table: Table, skipped: set[int | None], returns: bool, *, alone: bool = False
) -> dict[str, int]:
    """Each asset's column. A file of one asset that does not name it lends it its own name.

    If `alone`, the columns are known to be one asset's fields.
    """
    columns = [j for j in range(len(table.names)) if j not in skipped]
    ranks = {
        word: rank
        for rank, words in enumerate((*(_RETURNS if returns else ()), *_CLOSES))
        for word in words.split()
    }
    labels = _labels(table, columns, ranks, alone)
    if labels is None:
        return _one_an_asset(table, columns)
    best: dict[str, tuple[int, int]] = {}
    for column, (asset, field) in labels.items():
        rank = ranks.get(_word(field))
        if rank is not None and _has_values(table, column):
            if asset in best and best[asset][0] == rank:
                names = f"{labels[best[asset][1]][1]!r} and {field!r}"
                raise table.fault(f"both {names} may be the price; remove one")
            best[asset] = min(best.get(asset, (rank, column)), (rank, column))
    taken = ", ".join(dict.fromkeys(repr(labels[column][1]) for _, column in best.values()))
    if best:
        table.notices.append(f"{table.source}: took the column {taken} for {', '.join(best)}.")
    return {asset: column for asset, (_, column) in best.items()}


def _has_values(table: Table, column: int) -> bool:
    return column in table.parsed or any(not is_missing(cell) for cell in table.text(column))


def _or_before(before: str, name: str) -> str:
    return name or before


def _assets_above(
    table: Table, columns: list[int], fields: list[str], alone: bool
) -> list[str] | None:
    """The row of headings that says whose each field is. A name serves the blanks after it."""
    others = [row for row in table.headers if row is not fields]
    for row in sorted(others, key=lambda row: folded(row[0]) not in ("ticker", "symbols")):
        names = list(accumulate(row, _or_before))
        if folded(row[0]) in ("ticker", "symbols"):
            return names
        pairs, repeats = {(names[j], fields[j]) for j in columns}, len({fields[j] for j in columns})
        tells_apart = len(pairs) == len(columns) and all(names[j] for j in columns)
        is_needed = repeats < len(columns) or (alone and len({names[j] for j in columns}) == 1)
        if tells_apart and is_needed:
            return names
    return None


def _word(field: str) -> str:
    """A heading without its unit, as in 'Close (USD)'."""
    return folded(re.sub(r"\(.*\)|\[.*\]", "", field))


def _labels(
    table: Table, columns: list[int], ranks: dict[str, int], alone: bool
) -> dict[int, tuple[str, str]] | None:
    """The asset and the field of each column; None if each column is an asset."""
    fields = next(
        (row for row in table.headers if any(_word(row[j]) in ranks for j in columns)), None
    )
    if fields is not None and (tickers := _assets_above(table, columns, fields, alone)):
        return {j: (tickers[j], fields[j]) for j in columns}
    named = [j for j in columns if not _ROW_NUMBERS.fullmatch(folded(table.names[j]))]
    joined = {
        j: re.fullmatch(r"(.+?)[._ ]((?:adj\w*[._ ])?\w+)", table.names[j], re.I) for j in named
    }
    words = {_word(table.names[j]) for j in named}
    if words & ranks.keys() and (
        alone
        or words & _BESIDE_THE_CLOSE
        or any(map(_SIZES.fullmatch, words))
        or not any(_word(table.names[j]) not in ranks and is_numeric(table, j) for j in named)
    ):
        name = re.sub(r"(\.(csv|tsv|txt|xlsx|gz))+$", "", PurePath(table.source).name, flags=re.I)
        return {j: (name, table.names[j]) for j in named}
    parts = {j: (found[1], found[2]) for j, found in joined.items() if found}
    fields_seen = {_word(field) for _, field in parts.values()}
    beside = fields_seen & _BESIDE_THE_CLOSE or any(map(_SIZES.fullmatch, words))
    if len(parts) == len(named) and fields_seen & ranks.keys() and beside:
        return parts
    if len(words & _BESIDE_THE_CLOSE) > 2:
        raise table.fault(f"none of {', '.join(table.names)} is known as the close; name it Close")
    return None


def _one_an_asset(table: Table, columns: list[int]) -> dict[str, int]:
    assets: dict[str, int] = {}
    for column in columns:
        name = table.names[column]
        if _ROW_NUMBERS.fullmatch(folded(name)) and _counts_rows(table, column):
            continue
        if _SIZES.fullmatch(folded(name)):
            table.notices.append(f"{table.source}: skipped {name!r}, which is no price.")
        elif not is_numeric(table, column):
            table.notices.append(f"{table.source}: skipped {name!r}, which holds no numbers.")
        elif not name:
            raise table.fault(f"column {column + 1} has numbers but no heading; name it", 0)
        elif assets.setdefault(name, column) != column:
            raise table.fault(f"two columns are named {name!r}; rename one")
    return assets


def _counts_rows(table: Table, column: int) -> bool:
    cells = table.text(column).tolist()
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) > 0.9 * len(cells)
