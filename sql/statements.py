"""Picks the statements that a query needs. Defining all takes longer than most queries do."""

import re

_DEFINED = re.compile(r"CREATE OR REPLACE (?:VIEW|MACRO) ((?:stored\.)?\w+)")
_WORD = re.compile(r"(?:stored\.)?\w+")
# A query with one of these may ask for a name that it does not spell.
_INDIRECT = re.compile(
    r"\b(duckdb_|pg_|sqlite_|pragma|information_schema\b|show\b|query|json_execute|database\b|describe\W*$)|\be'",
    re.IGNORECASE,
)


def statements_of(script: str) -> list[str]:
    bare = re.sub(r"^\s*--.*\n", "", script, flags=re.MULTILINE)
    return [statement.strip() for statement in re.split(r";$", bare, flags=re.MULTILINE) if statement.strip()]


def defined_by(statement: str) -> str | None:
    return (found := _DEFINED.match(statement)) and found[1]


def names_all_it_needs(query: str) -> bool:
    return not _INDIRECT.search(query)


def needed(statements: list[str], query: str) -> list[str]:
    """Any word may be a name, so this errs only towards too many. Each statement comes after those that it uses."""
    words = set(re.findall(r"\w+", query.lower()))
    words |= {f"stored.{word}" for word in words} if "stored" in words else set()
    kept = []
    for statement in reversed(statements):
        if (name := defined_by(statement)) in words or not (name or statement.startswith("COMMENT")):
            kept.append(statement)
            words.update(_WORD.findall(statement))
    return kept[::-1]


def deferred(statement: str) -> str:
    """DuckDB then looks into a view only when a query names it."""
    return re.sub(r"^(CREATE OR REPLACE VIEW \S+) AS\b", r"\1 WITH (DEFER_BINDING) AS", statement)
