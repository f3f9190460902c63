"""What can be told about a statement from its text."""

import functools
import re

OWN = "/* cachematic */ "

_TOKEN = re.compile(r"""
    --[^\n]* | /\*.*?\*/ | [Ee]'(?:[^'\\]|\\.|'')*' | '[^']*' | \$(?P<tag>(?:[^\W\d]\w*)?)\$.*?\$(?P=tag)\$
  | (?P<word>[^\W\d][\w$]*|"(?:[^"]|"")*")(?P<call>\s*\()? | \$(?P<parameter>\d+) | (?P<more>;\s*\S)
""", re.VERBOSE | re.DOTALL)

_READS = frozenset("select with values table show savepoint release rollback commit fetch close".split())
_WRITES = frozenset("insert update delete merge into share".split())
# Syntax, type names and built-in functions that may stand before a parenthesis in a statement that only reads.
_HARMLESS = frozenset("""
    all and any array as at between by case cast distinct else except exists filter from group having ilike in
    intersect join lateral like limit materialized not offset on or over row select some then union using values
    when where zone
    char decimal numeric time timestamp timestamptz varchar
    abs array_agg avg bool_and bool_or ceil coalesce concat count date_part date_trunc dense_rank extract floor
    generate_series greatest json_agg json_build_object jsonb_agg jsonb_build_object lag lead least left length lower
    max min now nullif plainto_tsquery rank replace right round row_number string_agg substr substring sum to_char
    to_jsonb to_tsquery to_tsvector trim ts_rank unnest upper websearch_to_tsquery
""".split())
_MAX_REMEMBERED = 8192
_SAVEPOINT = re.compile(r"""
    \s*(?: savepoint | (?P<back>rollback)(?:\s+(?:work|transaction))?\s+to(?:\s+savepoint)? )\s+(?P<name>"[^"]+"|\w+)
""", re.VERBOSE | re.IGNORECASE)


def may_write(sql: object) -> bool:
    """False only for a statement that plainly just reads. A wrong True costs a round trip."""
    if isinstance(sql, bytes):
        sql = sql.decode("latin-1")
    if not isinstance(sql, str):
        return True
    return not sql.startswith(OWN) and (_remembered(sql) if len(sql) <= _MAX_REMEMBERED else _may_write(sql))


def _may_write(sql: str) -> bool:
    first = True
    for token in _TOKEN.finditer(sql):
        if token["more"]:
            return True
        if token["word"]:
            word = token["word"].lower()
            if (first and word not in _READS) or word in _WRITES or (token["call"] and word not in _HARMLESS):
                return True
            first = False
    return False


_remembered = functools.lru_cache(maxsize=2048)(_may_write)


def savepoint(sql: object) -> tuple[str, bool] | None:
    """The savepoint that a statement sets or rolls back to, and whether it rolls back."""
    if isinstance(sql, bytes):
        sql = sql.decode("latin-1")
    found = _SAVEPOINT.match(sql) if isinstance(sql, str) else None
    return (found["name"], bool(found["back"])) if found else None


def with_placeholders(sql: str) -> tuple[str, list[int]]:
    """Turns $1, $2... into the drivers' %s, and lists the argument, from 0, that each stands for."""
    order = []

    def replace(token: re.Match[str]) -> str:
        if not token["parameter"]:
            return token[0]
        order.append(int(token["parameter"]) - 1)
        return "%s"

    return _TOKEN.sub(replace, sql.replace("%", "%%")), order
