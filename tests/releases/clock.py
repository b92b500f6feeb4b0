"""Moves a recording in time, as pages and reports cover only the last so many days."""

import re
from datetime import date, timedelta

import psycopg
from psycopg.sql import SQL, Identifier

TIME_COLUMNS = """
    SELECT table_name, array_agg(column_name::text)
    FROM information_schema.columns JOIN information_schema.tables USING (table_schema, table_name)
    WHERE table_schema = 'public' AND table_type = 'BASE TABLE' AND is_generated = 'NEVER'
        AND data_type IN ('date', 'timestamp with time zone')
    GROUP BY table_name
"""
# Rows are moved one at a time, and on a short way one could land on another's unique day.
DETOUR_DAYS = 100_000


def move_database(url, days):
    """Add whole days to every column of dates or times. Those inside JSON stay as they are."""
    with psycopg.connect(url) as connection:
        # Turns triggers off, so that the product does not see this as a change.
        connection.execute("SET session_replication_role = replica; SET timezone = 'UTC'")
        for table, columns in connection.execute(TIME_COLUMNS).fetchall():
            moves = SQL(", ").join(SQL("{0} = {0} + %(by)s").format(Identifier(c)) for c in columns)
            for step in (DETOUR_DAYS, days - DETOUR_DAYS):
                update = SQL("UPDATE {} SET {}").format(Identifier(table), moves)
                connection.execute(update, {"by": timedelta(days=step)})


def move_text(text, days):
    def move(found):
        return str(date.fromisoformat(found[0]) + timedelta(days=days))

    return re.sub(r"(?<![\w-])2\d{3}-\d\d-\d\d(?![\d-])", move, text)
